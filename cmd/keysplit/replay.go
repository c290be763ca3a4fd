package main

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/keysplit/keysplit/aggregator"
	"github.com/keysplit/keysplit/internal/cli/replay"
	"github.com/keysplit/keysplit/internal/job"
)

func replayCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "replay [router] [worker] [aggregator]",
		Short: "Send dead letters back into the pipeline, each once",
		Long: `Send the letters on T-dead back into the pipeline, once their cause is fixed, and
sum them up by reason. The router's and the worker's go to T-split, and the
aggregator's to T-results. Nothing is ever written to T: with no router, replay
computes the partials of the worker's letters itself, and sends them to T-results.

It takes the letters of the services named, or of all three, and needs their
settings. It remembers its place, so each letter is replayed once however often
it is run. The exit status is 1 if a letter could not be sent back.

A letter is passed over, with one of these outcomes, if:
  refused      it is still refused, and goes to the end of T-dead (status 1)
  gone         it omits its record, and retention has deleted that (status 1)
  snapshot     it is a snapshot or a total, and could replace a later one
  repeat       an earlier letter has the same origin
  other-topic  its origin is not the topic that the service reads

The JSON has replayed, failed, dry_run, any error, and groups, each with a
service, an outcome, a count, and the reason and origin of its first letter.`,
		Example: `  keysplit replay --env-file prod.env --dry-run
  keysplit replay router --env-file prod.env`,
		ValidArgs: serviceNames,
		Args:      cobra.OnlyValidArgs,
	}
	var cfg replay.Config
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.BoolVar(&cfg.DryRun, "dry-run", false, "say what would be replayed, and write nothing")
	flags.BoolVar(&cfg.FirstRun, "first-run", false, "confirm that none of the old letters was ever replayed, if there are no offsets to tell")
	asJSON := flags.Bool("json", false, "write JSON, for scripts")
	load := settingsFlag(cmd)

	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		var merging aggregator.Config
		if cfg.Config, err = loadRouter(cmd, load, &merging); err != nil {
			return err
		}
		cfg.Job = job.Config{Aggregate: merging.Aggregate, Nulls: merging.Nulls, Window: merging.Window, Period: merging.Period}
		cfg.Snapshots = merging.Partials == "snapshot"
		cfg.Services = slices.DeleteFunc(slices.Clone(serviceNames), func(name string) bool { return len(args) > 0 && !slices.Contains(args, name) })
		report, err := replay.Run(cmd.Context(), cfg)
		if err != nil {
			report.Error = err.Error()
		} else if report.Failed > 0 && !cfg.DryRun {
			err = fmt.Errorf("%d of the letters could not be sent back", report.Failed)
		}
		write := report.WriteText
		if *asJSON {
			write = report.WriteJSON
		}
		return cmp.Or(err, write(cmd.OutOrStdout()))
	}
	return cmd
}
