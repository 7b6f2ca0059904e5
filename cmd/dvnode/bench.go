package main

import (
	"encoding/json"
	"fmt"
	"os"
	"runtime/pprof"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/alea-dv/dvnode/internal/tools/bench"
	"github.com/alea-dv/dvnode/oneshot"
	"github.com/alea-dv/dvnode/p2p"
)

func newBenchCommand() *cobra.Command {
	return newGroup("bench", "Measure consensus on this machine",
		newBenchConsensusCommand(), newBenchBlocksCommand(), newBenchBroadcastCommand())
}

func newBenchConsensusCommand() *cobra.Command {
	var config bench.ConsensusConfig
	cmd := &cobra.Command{
		Use:   "consensus",
		Short: "Measure the time to decide a duty",
		Long: `Run a cluster in this process, with real cryptography on libp2p over loopback TCP, and
decide one instance after another. All live operators propose at one moment, and each
that is not slow gives a sample: the time until it decides.`,
		Example: `  dvnode bench consensus --delay 50ms

  dvnode bench consensus --operators 13 --delay 50ms --crashed 4 --json`,
	}
	benchFlags(cmd, &config.Setup, func() (fmt.Stringer, error) { return bench.Consensus(cmd.Context(), config) })
	flags := cmd.Flags()
	flags.TextVar(&config.Inputs, "inputs", bench.Same,
		"`kind` of proposals: same or split (half and half), as attestation data; distinct, as blocks in a race")
	flags.TextVar(&config.Mode, "mode", oneshot.Fast, "consensus `mode`: fast or paper")
	flags.IntVar(&config.Instances, "instances", 100, "how many decisions to make")
	flags.IntVar(&config.Size, "size", 160, "`bytes` in a proposal")
	choices(cmd, "inputs", "same", "split", "distinct")
	choices(cmd, "mode", "fast", "paper")
	return cmd
}

func newBenchBlocksCommand() *cobra.Command {
	var config bench.BlocksConfig
	cmd := &cobra.Command{
		Use:   "blocks",
		Short: "Measure the time to choose a block",
		Long: `Run a cluster in this process, with real cryptography on libp2p over loopback TCP, and
choose one block after another as a node does. All operators get a block of their own at
one moment. Each that is not slow gives a sample: the time until it holds the decided
block whole. Blocks are random bytes, so decoding them is not part of the time.`,
		Example: `  dvnode bench blocks --delay 50ms

  dvnode bench blocks --delay 50ms --size 150000 --uplink 20 --json`,
	}
	benchFlags(cmd, &config.Setup, func() (fmt.Stringer, error) { return bench.Blocks(cmd.Context(), config) })
	flags := cmd.Flags()
	flags.IntVar(&config.Instances, "instances", 100, "how many blocks to choose")
	flags.IntVar(&config.Size, "size", 20_000, "`bytes` in a block")
	flags.IntVar(&config.Silent, "silent", 0, "how many operators keep their links up and say nothing")
	flags.IntVar(&config.Uplink, "uplink", 0,
		"`Mbit/s` that an operator can send to all peers together (default: no cap)")
	return cmd
}

func newBenchBroadcastCommand() *cobra.Command {
	var config bench.BroadcastConfig
	cmd := &cobra.Command{
		Use:   "broadcast",
		Short: "Measure the atomic broadcast",
		Long: `Run the atomic broadcast in this process, with real cryptography on libp2p over loopback
TCP. Every replica is given requests as fast as it takes them, unless --rate is set.`,
		Example: `  dvnode bench broadcast

  dvnode bench broadcast --crashed 1 --crash-at 5s
  dvnode bench broadcast --delay 50ms --rate 3 --without leader-prediction`,
	}
	benchFlags(cmd, &config.Setup, func() (fmt.Stringer, error) { return bench.Broadcast(cmd.Context(), config) })
	flags := cmd.Flags()
	flags.IntVar(&config.Batch, "batch", 1024, "the most requests in a batch")
	flags.IntVar(&config.Size, "size", 256, "`bytes` in a request")
	flags.DurationVar(&config.Duration, "duration", 10*time.Second, "how long to measure, after a warm-up")
	flags.IntVar(&config.Rate, "rate", 0, "`requests` a second in all, evenly spaced (default: as many as possible)")
	flags.DurationVar(&config.CrashAt, "crash-at", 0,
		"crash the --crashed operators so long into the run (default: before it)")
	flags.Var(&config.Without, "without", "optimizations to turn off: "+strings.Join(config.Without.Names(), ", "))
	choices(cmd, "without", config.Without.Names()...)
	return cmd
}

// benchFlags adds what all benchmarks have, and makes the command print what measure returns.
func benchFlags(cmd *cobra.Command, setup *bench.Setup, measure func() (fmt.Stringer, error)) {
	flags := cmd.Flags()
	flags.IntVar(&setup.Operators, "operators", 4, "how many operators to run")
	flags.DurationVar(&setup.Delay, "delay", 0, "one-way delay to add to every link, such as 50ms")
	flags.IntVar(&setup.Crashed, "crashed", 0, "how many operators are down")
	flags.IntVar(&setup.Slow, "slow", 0, fmt.Sprintf("how many operators have %v more delay", bench.SlowDelay))
	flags.TextVar(&setup.Auth, "auth", p2p.HMAC, "`kind` of authentication for frames: hmac or bls")
	choices(cmd, "auth", "hmac", "bls")
	asJSON := flags.Bool("json", false, "print the figures as one line of JSON")
	profile := flags.String("cpu-profile", "", "new `file` to write a profile to, for 'go tool pprof'")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *profile != "" {
			file, err := os.OpenFile(*profile, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
			if err != nil {
				return fmt.Errorf("%w; give --cpu-profile a new file in a folder that exists", err)
			}
			defer file.Close()
			if err := pprof.StartCPUProfile(file); err != nil {
				return err
			}
			defer pprof.StopCPUProfile()
		}
		if !*asJSON {
			cmd.PrintErrf("Measuring %d operators...\n", setup.Operators)
		}
		result, err := measure()
		if err != nil {
			return err
		}
		if *asJSON {
			return json.NewEncoder(cmd.OutOrStdout()).Encode(result)
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), result)
		return err
	}
}
