// Package devnet runs a whole cluster in one process, on real links and a built-in chain,
// and tells what happens in each slot.
package devnet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/sockets"
	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/internal/tools/loopback"
	"github.com/alea-dv/dvnode/validator"
)

const (
	minOperators, maxOperators = 4, 31
	maxValidators              = 65_000 // the minimal preset has 65,536 seats in its committees
	minSlotTime, maxSlotTime   = 200 * time.Millisecond, time.Minute

	address    = "0x000000000000000000000000000000000000dEaD"
	preset     = chain.Minimal
	gloasEpoch = 1
	house      = 4
	// endlessCrashAfter is how many slots pass before the crash in a run without an end.
	endlessCrashAfter = 10
	minBriefSlots     = 4
	startLimit        = 2 * time.Minute
)

// Config describes a run.
type Config struct {
	Operators  int
	Validators int
	Slots      uint64        // 0 runs until the context ends
	Brief      bool          // play fewer slots if they are longer than a second
	SlotTime   time.Duration // 0 suits it to the machine
	Crash      int           // operators to stop half-way

	Out    io.Writer
	Logger *slog.Logger // for the nodes
}

func (c Config) check() error {
	switch {
	case c.Operators < minOperators || c.Operators > maxOperators:
		return fmt.Errorf("--operators must be from %d to %d", minOperators, maxOperators)
	case c.Validators < 1 || c.Validators > maxValidators:
		return fmt.Errorf("--validators must be from 1 to %d", maxValidators)
	case c.SlotTime != 0 && c.SlotTime < minSlotTime || c.SlotTime > maxSlotTime || c.SlotTime%time.Millisecond != 0:
		return fmt.Errorf("--slot-time must be whole milliseconds from %v to %v", minSlotTime, maxSlotTime)
	case c.Crash < 0 || c.Crash >= c.Operators:
		return fmt.Errorf("--crash must be from 0 to %d, so that an operator is left to tell what happens",
			c.Operators-1)
	}
	return nil
}

type devnet struct {
	Config
	chain   *chain.Chain
	nodes   []*validator.Node
	stops   []context.CancelFunc
	journal *journal
}

// Run plays the slots and prints a summary. It fails if a duty was missed.
func Run(ctx context.Context, config Config) error {
	if err := config.check(); err != nil {
		return err
	}
	if config.SlotTime == 0 {
		config.SlotTime = Pace(config.Operators, config.Validators)
	}
	if config.Brief {
		config.Slots = max(min(config.Slots, config.Slots*uint64(time.Second)/uint64(config.SlotTime)), minBriefSlots)
	}
	dir, err := os.MkdirTemp("", "dvnode-devnet-")
	if err != nil {
		return fmt.Errorf("the devnet needs a temporary folder, so point TMPDIR at one: %w", err)
	}
	defer os.RemoveAll(dir)

	d := &devnet{Config: config, journal: newJournal()}
	d.printOpening()
	var addresses []string
	for range d.Operators {
		address, reservation, err := loopback.Reserve()
		if err != nil {
			return err
		}
		defer reservation.Close()
		addresses = append(addresses, address)
	}
	cluster, err := validator.CreateCluster(ctx, validator.ClusterConfig{
		Terms: validator.Terms{
			Network: preset.Network(), FeeRecipient: address, GasLimit: validator.DefaultGasLimit, Auth: "hmac",
			Mode: "fast",
		},
		Deposit:   validator.Deposit{WithdrawalAddress: address},
		Operators: d.Operators, Addresses: addresses, Validators: d.Validators, Out: filepath.Join(dir, "cluster"),
	})
	if err != nil {
		return err
	}
	if err := d.startChain(ctx, cluster); err != nil {
		return err
	}
	defer d.chain.Close()
	defer d.stopFrom(0)
	if err := d.startNodes(ctx, cluster); err != nil {
		return err
	}
	first, err := d.awaitReady(ctx)
	if err != nil {
		return err
	}
	return d.play(ctx, first)
}

func (d *devnet) startChain(ctx context.Context, cluster *validator.CreatedCluster) (err error) {
	config := chain.Config{
		Preset: preset, SlotTime: d.SlotTime, Endpoints: d.Operators, House: house, GloasEpoch: gloasEpoch,
		Genesis: time.Now().Add(1500 * time.Millisecond).Truncate(time.Second),
		Listen:  func(int) (net.Listener, error) { return sockets.Listen(ctx, "127.0.0.1:0") },
	}
	for _, key := range cluster.PublicKeys {
		config.Validators = append(config.Validators, chain.Validator{PublicKey: phase0.BLSPubKey(key)})
	}
	d.chain, err = chain.Start(config)
	return err
}

func (d *devnet) startNodes(ctx context.Context, cluster *validator.CreatedCluster) error {
	for i, dir := range cluster.DataDirs {
		// An interrupt must not stop the nodes before the last slot has been judged.
		nodeCtx, stop := context.WithCancel(context.WithoutCancel(ctx))
		node, err := validator.Start(nodeCtx, validator.Config{
			DataDir:  dir,
			Beacons:  []string{d.chain.Endpoints()[i].URL},
			Monitor:  "127.0.0.1:0",
			Logger:   d.Logger.With("operator", i),
			Observer: d.journal,
		})
		if err != nil {
			stop()
			return fmt.Errorf("operator %d did not start: %w", i, err)
		}
		d.nodes, d.stops = append(d.nodes, node), append(d.stops, stop)
	}
	return nil
}

// stopFrom stops the operators from this one on.
func (d *devnet) stopFrom(first int) {
	for _, stop := range d.stops[first:] {
		stop()
	}
	for _, node := range d.nodes[first:] {
		if err := node.Wait(); err != nil {
			d.journal.blame(err.Error())
		}
	}
	d.nodes, d.stops = d.nodes[:first], d.stops[:first]
}

// awaitReady returns the first slot for which every operator was ready in good time.
func (d *devnet) awaitReady(ctx context.Context) (phase0.Slot, error) {
	deadline := time.Now().Add(startLimit)
	for i, node := range d.nodes {
		for err := node.Ready(); err != nil; err = node.Ready() {
			if time.Now().After(deadline) {
				return 0, fmt.Errorf("operator %d did not become ready: %w", i, err)
			}
			if !sleep(ctx, 20*time.Millisecond) {
				return 0, ctx.Err()
			}
		}
	}
	first := phase0.Slot(1)
	for time.Until(d.chain.SlotStart(first)) < d.SlotTime/2 {
		first++
	}
	return first, nil
}

func (d *devnet) play(ctx context.Context, first phase0.Slot) error {
	d.printHeading()
	crash := first + phase0.Slot(cmp.Or(d.Slots, 2*endlessCrashAfter)/2)
	slot := first
	for ; d.Slots == 0 || uint64(slot-first) < d.Slots; slot++ {
		if slot == crash && d.Crash > 0 {
			d.stopFrom(d.Operators - d.Crash)
			d.printCrash()
		}
		if !d.awaitEnd(ctx, slot) {
			break
		}
		if uint64(slot) == gloasEpoch*preset.SlotsPerEpoch() {
			d.printEvent("the chain forks from Fulu to Gloas, which adds payloads and votes on them")
		}
		d.printSlot(slot)
	}
	if slot == first {
		return ctx.Err()
	}
	report := d.chain.Report(first, slot-1)
	if missed := d.printSummary(report); missed > 0 {
		return fmt.Errorf("%s missed: %s", counted(missed, "duty was", "duties were"), d.cause(report))
	}
	if report.Slashable > 0 {
		return errors.New("the cluster signed something slashable, which is a bug to report: " +
			report.SlashableDetails[0])
	}
	return nil
}

// awaitEnd waits until the slot is over, and then for duties that are late but not yet missed.
func (d *devnet) awaitEnd(ctx context.Context, slot phase0.Slot) bool {
	const longestDuty = 3 // slots
	for pause := time.Until(d.chain.SlotStart(slot + 1)); sleep(ctx, pause); pause = d.SlotTime / 10 {
		if done, due := count(d.chain.Report(slot, slot)); done >= due ||
			time.Now().After(d.chain.SlotStart(slot+longestDuty)) {
			return true
		}
	}
	return false
}

func (d *devnet) cause(report *chain.Report) string {
	if running := len(d.nodes); running < d.quorum() {
		return fmt.Sprintf("only %d of %d operators were left, and it takes %d to sign; "+
			"--crash %d is the most that this cluster survives",
			running, d.Operators, d.quorum(), d.Operators-d.quorum())
	}
	cause := d.journal.lastCause()
	if report.Rejected > 0 {
		cause = "the chain rejected a message in " + report.RejectedReasons[0]
	}
	return fmt.Sprintf("%s; on a slow or busy machine, try --slot-time %v",
		cmp.Or(cause, "they were not ready in time"), min(3*d.SlotTime, maxSlotTime))
}

func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
