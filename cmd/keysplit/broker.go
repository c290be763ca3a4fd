package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/keysplit/keysplit/internal/cli/broker"
)

func brokerCommand() *cobra.Command {
	var cfg broker.Config
	cmd := &cobra.Command{
		Use:   "broker",
		Short: "Run an in-memory Kafka broker for trying things out",
		Long: fmt.Sprintf(`Run an in-memory Kafka broker until interrupted. It has groups and transactions,
asks for no authentication, and keeps nothing when it stops.

A topic that a producer asks for is created with %d partitions.`, broker.DefaultPartitions),
		Example: `  keysplit broker --topic clicks:16
  echo 'page-1:{}' | kcat -P -b localhost:9092 -t clicks -K:`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			b, err := broker.Start(cmd.Context(), cfg)
			if err != nil {
				return err
			}
			defer b.Close()
			if _, err := fmt.Fprintf(cmd.OutOrStdout(), "in-memory Kafka broker ready at %s\n", b.Addr()); err != nil {
				return err
			}
			<-cmd.Context().Done()
			return nil
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&cfg.Listen, "listen", "localhost:9092", "listen on `HOST:PORT`; port 0 picks a free one")
	flags.StringVar(&cfg.Advertise, "advertise", "", "tell clients to connect to `HOST:PORT`, if that is not the --listen address")
	flags.StringSliceVar(&cfg.Topics, "topic", nil, "create `NAME[:PARTITIONS]` at the start; may be repeated")
	return cmd
}
