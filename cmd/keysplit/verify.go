package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime/debug"
	"time"

	"github.com/spf13/cobra"

	"github.com/keysplit/keysplit/aggregator"
	"github.com/keysplit/keysplit/internal/cli/verify"
	"github.com/keysplit/keysplit/internal/service"
	"github.com/keysplit/keysplit/internal/service/settings"
	"github.com/keysplit/keysplit/router"
)

// The exit statuses of keysplit verify, besides 0.
const (
	notWhole      = 1
	couldNotCheck = 2
)

func verifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify",
		Short: "Check that no record was lost or doubled, and repair a loss",
		Long: `Compare T with T-split and T-dead by what their records contain, up to the
router's committed offsets, and name each record that was lost or doubled.

Give it the router's settings. It is safe on a live pipeline, and writes nothing
without --repair. It says which records it could not check, and why.

With no router, when KEYSPLIT_SPLIT_TOPIC is T, it checks the totals against T
and T-dead. Give it the aggregator's settings then.

The exit status is 0 if the pipeline is whole, 1 if it is not, and 2 if it could
not be checked.`,
		Example: `  keysplit verify --env-file prod.env
  keysplit verify --since 1h --json
  keysplit verify --repair
  keysplit verify --totals`,
	}
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		return withStatus(couldNotCheck, cobra.NoArgs(cmd, args))
	}
	cmd.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return withStatus(couldNotCheck, cmd.Root().FlagErrorFunc()(cmd, err))
	})
	var cfg verify.Config
	flags := cmd.Flags()
	flags.SortFlags = false
	since := flags.String("since", "", "check only records with timestamps in the last `DURATION`, such as 1h or 2d")
	flags.BoolVar(&cfg.Repair, "repair", false, "route the lost records, once however often it is run")
	totals := flags.Bool("totals", false, "also compute the built-in worker's totals again, and compare them with T-merged")
	aggregatorGroup := flags.String("aggregator-group", "", "with --totals, the aggregators' `GROUP` (default: T-aggregator)")
	asJSON := flags.Bool("json", false, "write JSON, for scripts")
	load := settingsFlag(cmd)

	configure := func() (err error) {
		if flags.Changed("since") {
			if cfg.Since, err = parseSince(*since); err != nil {
				return err
			}
		}
		var merging aggregator.Config
		if cfg.Config, err = loadRouter(cmd, load, &merging); err != nil {
			return err
		}
		cfg.Group, cfg.Progress = cmp.Or(merging.RouterGroup, cfg.Group), cmd.ErrOrStderr()
		if *totals || service.NoRouter(cfg.Config.Config) {
			cfg.Totals = &verify.TotalsConfig{
				Aggregate: merging.Aggregate, Nulls: merging.Nulls, Window: merging.Window, Partials: merging.Partials, Period: merging.Period, TTL: merging.TTL,
				ValueFormat: merging.ValueFormat, MergedFormat: merging.MergedFormat,
				WorkerGroup: merging.WorkerGroup, AggregatorGroup: *aggregatorGroup,
			}
		}
		return nil
	}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if os.Getenv("GOMEMLIMIT") == "" {
			debug.SetMemoryLimit(softMemory)
		}
		var report *verify.Report
		if err := configure(); err != nil {
			report = verify.NewReport().Finish(err)
		} else {
			report = verify.Run(cmd.Context(), cfg)
		}
		write := report.WriteText
		if *asJSON {
			write = report.WriteJSON
		}
		switch err := write(cmd.OutOrStdout()); report.Status {
		case verify.NotWhole:
			return withStatus(notWhole, errors.New(cmp.Or(report.Error, "the pipeline is not whole")))
		case verify.Unknown:
			return withStatus(couldNotCheck, errors.New(report.Error))
		default:
			return withStatus(couldNotCheck, err)
		}
	}
	return cmd
}

// loadRouter returns the router's settings, checked as the router checks them, and fills in others.
func loadRouter(cmd *cobra.Command, load func(...any) error, others ...any) (cfg router.Config, err error) {
	var logs logConfig
	if err := load(append(others, &cfg, &logs)...); err != nil {
		return cfg, err
	}
	// A router that is told to stop before it starts does not touch the cluster.
	stopped, stop := context.WithCancel(cmd.Context())
	stop()
	if cfg.Logger = slog.New(slog.DiscardHandler); cfg.SplitTopic != cfg.Topic {
		err = router.Run(stopped, cfg)
	} else if cfg.Topic == "" {
		err = errors.New("KEYSPLIT_TOPIC is not set: give the name of the source topic")
	}
	cfg.Logger = logs.logger(cmd.ErrOrStderr())
	return cfg, err
}

// parseSince reads a duration as the settings do.
func parseSince(text string) (time.Duration, error) {
	var flag struct {
		Since time.Duration `env:"SINCE"`
	}
	if err := settings.Load(&flag, map[string]string{"KEYSPLIT_SINCE": text}); err != nil || flag.Since <= 0 {
		return 0, fmt.Errorf("--since is %.40q: give a time above zero, such as 30m, 1h or 2d", text)
	}
	return flag.Since, nil
}
