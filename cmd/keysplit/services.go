package main

import (
	"context"
	"os"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/aggregator"
	"github.com/keysplit/keysplit/internal/service"
	"github.com/keysplit/keysplit/internal/service/settings"
	"github.com/keysplit/keysplit/router"
	"github.com/keysplit/keysplit/worker"
)

// defaultAddrs are where the services serve HTTP unless told otherwise.
var defaultAddrs = map[string]string{
	"router":     "127.0.0.1:9741",
	"worker":     "127.0.0.1:9742",
	"aggregator": "127.0.0.1:9743",
}

// softMemory is a router's or a worker's memory limit unless GOMEMLIMIT sets one.
// What they hold is bounded, so this only keeps garbage from doubling that.
const softMemory = 192 << 20

func serviceCommands() []*cobra.Command {
	return []*cobra.Command{
		serviceCommand("router", "Copy T to T-split, spreading hot keys over partitions",
			router.Run, func(c *router.Config) *keysplit.Config { return &c.Config }),
		serviceCommand("worker", "Compute partial results from T-split into T-results",
			worker.Run, func(c *worker.Config) *keysplit.Config { return &c.Config }),
		serviceCommand("aggregator", "Merge the partial results of T-results into T-merged",
			aggregator.Run, func(c *aggregator.Config) *keysplit.Config { return &c.Config }),
	}
}

func serviceCommand[C any](name, short string, run func(context.Context, C) error, common func(*C) *keysplit.Config) *cobra.Command {
	cmd := &cobra.Command{
		Use:   name,
		Short: short,
		Long:  short + ".\n\nSettings, from the environment or --env-file:\n\n" + settings.Help(new(C), new(logConfig)),
		Args:  cobra.NoArgs,
	}
	load := settingsFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		var cfg C
		var logs logConfig
		if err := load(&cfg, &logs); err != nil {
			return err
		}
		shared := common(&cfg)
		shared.Logger = logs.logger(cmd.ErrOrStderr())
		if shared.HTTPAddr == "" {
			shared.HTTPAddr = service.OrAnyPort(defaultAddrs[name])
		}
		if name != "aggregator" && os.Getenv("GOMEMLIMIT") == "" {
			debug.SetMemoryLimit(softMemory)
		}
		return run(cmd.Context(), cfg)
	}
	return cmd
}
