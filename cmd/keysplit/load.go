package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/internal/cli/load"
)

func loadCommand() *cobra.Command {
	cmd := &cobra.Command{
		// The topic is an argument, not KEYSPLIT_TOPIC, so that a shell set up for
		// production cannot fill the real topic with made-up records.
		Use:   "load TOPIC",
		Short: "Write made-up records with skewed keys to a test topic",
		Long: `Write made-up records to TOPIC, creating it if it is missing. Keys run from
key-1, the hottest, and follow Zipf's law. A value is {"amount":N}, with N from
1 to 100.

It connects as the services do, with KEYSPLIT_BROKERS and the other settings.`,
		Example: "  keysplit load clicks --rate 5000",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 || args[0] == "" {
				return errors.New("name one topic to write made-up records to, as in: keysplit load clicks")
			}
			return nil
		},
	}
	var stream load.Stream
	flags := cmd.Flags()
	flags.IntVar(&stream.Rate, "rate", 1000, "records a second")
	flags.IntVar(&stream.Records, "records", 0, "stop after this many records; 0 runs until interrupted")
	flags.IntVar(&stream.Keys, "distinct-keys", 10_000, "how many different keys")
	flags.Float64Var(&stream.Exponent, "exponent", 1, "the Zipf exponent; a larger one makes the top keys hotter")
	flags.IntVar(&stream.Partitions, "partitions", 16, "partitions of the topic, if it has to be created")
	fill := settingsFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var cfg keysplit.Config
		if err := fill(&cfg); err != nil {
			return err
		}
		stream.Topic = args[0]
		written, err := load.Run(cmd.Context(), cfg, stream)
		if err == nil || written > 0 {
			_, _ = fmt.Fprintf(cmd.OutOrStdout(), "wrote %d records to %s\n", written, stream.Topic)
		}
		return err
	}
	return cmd
}
