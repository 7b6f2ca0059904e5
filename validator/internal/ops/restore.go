package ops

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/safefile"
	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/backup"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/doppelganger"
	"github.com/alea-dv/dvnode/validator/internal/peering"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

const (
	maxBackupSize = 4 << 30
	// maxClockError is how far from the others' a clock may be to set the watermarks: less than any slot.
	maxClockError = 4 * time.Second
)

// RestoreConfig says what to restore.
type RestoreConfig struct {
	// DataDir is a folder that is absent or empty.
	DataDir string
	File    string
	// PasswordFile has the backup's password. Without it, that is read from Answers.
	PasswordFile string
	Answers      io.Reader
	// Links, if set, says how to reach the other operators, given the folder that the backup was unpacked in.
	Links func(unpacked string) (peering.Links, error)
	// Offline asks none of them.
	Offline bool
	Console cli.Console
}

// Restore makes a data directory from a backup, with slashing protection that covers all that the lost one
// can have signed. It writes everything or nothing.
func Restore(ctx context.Context, config RestoreConfig) error {
	out, err := safefile.NewDir(config.DataDir)
	if err != nil {
		return err
	}
	defer out.Discard()
	manifest, err := config.unpack(ctx, out)
	if err != nil {
		return err
	}
	member, err := datadir.Inspect(out.Aside())
	if err != nil {
		return err
	}
	if _, err := member.ReadConsensusKey(); cmp.Or(err, member.CheckNotRetired()) != nil {
		return fmt.Errorf("%s has no keys that may sign; use another backup", config.File)
	}
	if time.Until(manifest.Time) > maxClockError {
		return fmt.Errorf("this machine's clock is behind the time of the backup, %s; set it right, and try again",
			manifest.Time.Format(time.RFC3339))
	}
	others, err := config.askOthers(ctx, member)
	if err != nil {
		return err
	}
	if err := others.objection(); err != nil {
		return fmt.Errorf("nothing was restored, because %w", err)
	}
	if err := others.protect(); err != nil {
		return out.Explain(err)
	}
	locked, hasShares := datadir.Locked(member.Path), member.HasShares()
	// Files that move one by one go by name, so the slashing database is last, and no node starts without it.
	if err := out.Commit(); err != nil {
		return err
	}
	cli.Printf(config.Console, "Restored %s of cluster %s from the backup of %s.\n%s\n"+
		"Never start the old copy again. Start this one: dvnode run --data-dir %s\n",
		member.Cluster.Operators[member.Self].Name, member.Cluster.Hash.Short(),
		manifest.Time.Format("2006-01-02 15:04 UTC"), others.outlook(), config.DataDir)
	others.note(config.Console)
	if !hasShares {
		cli.Warn(config.Console,
			"the backup has no key shares, so the node needs its remote signer or validator client")
	} else if locked {
		cli.Warn(config.Console, "the key shares are locked, so the node needs its --shares-password-file")
	}
	return nil
}

func (c RestoreConfig) unpack(ctx context.Context, out *safefile.Dir) (manifest backup.Manifest, err error) {
	file, err := userfile.Open(c.File, maxBackupSize)
	if err != nil {
		return manifest, err
	}
	defer file.Close()
	password, err := backupPassword(ctx, c.PasswordFile, c.Answers, c.Console, false)
	if err != nil {
		return manifest, err
	}
	if manifest, err = backup.Unpack(ctx, file, password, out.Aside()); err != nil {
		err = out.Explain(fmt.Errorf("cannot restore %s: %w", c.File, err))
	}
	return manifest, err
}

// witnesses is what the other operators say to one that is being restored.
type witnesses struct {
	*datadir.Member
	peers []p2p.PeerStatus
}

// askOthers opens no link, and so does not disturb an old copy that still runs.
func (c RestoreConfig) askOthers(ctx context.Context, member *datadir.Member) (w witnesses, err error) {
	var links peering.Links
	if w.Member = member; c.Offline {
		return w, nil
	} else if c.Links != nil {
		if links, err = c.Links(member.Path); err != nil {
			return w, err
		}
	}
	config, err := peering.ForMember(links, member)
	if err != nil {
		return w, err
	}
	w.peers, _, err = peering.Probe(ctx, config)
	return w, cmp.Or(err, ctx.Err())
}

// who names the operators of whom something holds.
func (w witnesses) who(holds func(p2p.PeerStatus, peering.Heartbeat) bool) (names []string) {
	for _, peer := range w.peers {
		if holds(peer, peering.HeartbeatOf(peer)) {
			names = append(names, w.Cluster.Operators[peer.Operator].Name)
		}
	}
	return names
}

// oneCorrect is how many operators it takes for one of them to be correct.
func (w witnesses) oneCorrect() int { return quorum.Group(len(w.Cluster.Operators)).OneCorrect() }

// vouch reports whether the cluster is still in force. A reshare or a combine retires a threshold of the
// operators, so neither has happened if more than the rest are signing, not counting those who may be lying.
func (w witnesses) vouch() bool {
	signing := w.who(func(p p2p.PeerStatus, h peering.Heartbeat) bool {
		return p.Up && !h.Doppelganger.Signing.IsZero()
	})
	group := quorum.Group(len(w.Cluster.Operators))
	return len(signing)-group.Faults() > group.All()-w.Cluster.Threshold()
}

func (w witnesses) objection() error {
	linked := w.who(func(p p2p.PeerStatus, h peering.Heartbeat) bool {
		return p.Up && slices.Contains(h.Linked, w.Self)
	})
	moved := w.who(func(p p2p.PeerStatus, _ peering.Heartbeat) bool { return p.OtherCluster })
	ahead := w.who(func(p p2p.PeerStatus, _ peering.Heartbeat) bool { return p.Up && p.ClockOffset > maxClockError })
	behind := w.who(func(p p2p.PeerStatus, _ peering.Heartbeat) bool { return p.Up && p.ClockOffset < -maxClockError })
	switch {
	case len(linked) >= w.oneCorrect():
		return fmt.Errorf("this operator's old node is still linked to %s; stop it for good, and try again in a minute",
			status.List(linked))
	case len(moved) >= w.oneCorrect():
		return fmt.Errorf("%s have another cluster file, so the backup is from before a reshare; use a later one, "+
			"or have the others replace this operator with 'dvnode reshare'", status.List(moved))
	case max(len(ahead), len(behind)) >= w.oneCorrect():
		return errors.New("this machine's clock differs from the other operators', and the watermarks go by it; " +
			"set it right, and try again")
	case len(linked) > 0:
		// The report may be a lie. But if it is true, the two copies and one faulty operator can get the
		// validators slashed, so only a person may overrule it. It comes last: --offline skips the checks above.
		return fmt.Errorf("this operator's old node is said to be still linked to %s; stop it for good, and try "+
			"again in a minute; if you are certain that it cannot be running, the report is false, and --offline "+
			"restores without asking anyone", status.List(linked))
	}
	return nil
}

// history gives every validator the highest watermarks that a correct operator has reached. Those of fewer
// operators could be made up, to lock this one out.
func (w witnesses) history() (history slashing.History) {
	byChain := map[phase0.Root][]peering.Watermarks{}
	for _, peer := range w.peers {
		if marks := peering.HeartbeatOf(peer).Watermarks; peer.Up && marks.Chain != (phase0.Root{}) {
			byChain[marks.Chain] = append(byChain[marks.Chain], marks)
		}
	}
	for chain, all := range byChain {
		if len(all) < w.oneCorrect() {
			continue
		}
		reached := func(mark func(peering.Watermarks) uint64) uint64 {
			slices.SortFunc(all, func(a, b peering.Watermarks) int { return cmp.Compare(mark(b), mark(a)) })
			return mark(all[w.oneCorrect()-1])
		}
		marks := slashing.Watermarks{
			Slot:   phase0.Slot(reached(func(m peering.Watermarks) uint64 { return m.Slot })),
			Source: phase0.Epoch(reached(func(m peering.Watermarks) uint64 { return m.Source })),
			Target: phase0.Epoch(reached(func(m peering.Watermarks) uint64 { return m.Target })),
		}
		marks.Proposed, marks.Attested = marks.Slot > 0, marks.Target > 0
		history = slashing.History{GenesisValidatorsRoot: chain, Validators: map[tbls.PublicKey]slashing.Watermarks{}}
		for _, key := range w.Cluster.PublicKeys() {
			history.Validators[key] = marks
		}
	}
	return history
}

// protect makes the slashing database, and asks for a doppelganger watch unless the others vouch.
func (w witnesses) protect() error {
	dir := &datadir.Dir{Path: w.Path, Identity: w.Identity} // It is locked for as long as it lies aside.
	if _, err := dir.RecoverDatabase(w.Cluster.Network, time.Now()); err != nil {
		return err
	}
	if err := dir.Import(w.Cluster.Network, w.history(), time.Now()); err != nil {
		return fmt.Errorf("cannot take the other operators' watermarks: %w", err)
	}
	return doppelganger.Restored(w.Path, w.vouch())
}

func (w witnesses) outlook() string {
	text := "Its watermarks are from the clock alone."
	if len(w.history().Validators) > 0 {
		text = "Its watermarks are from the other operators and the clock."
	}
	text += " It signs no block or attestation until this epoch has ended."
	if !w.vouch() {
		text += "\nToo few operators could say that these keys are still in force, so the node first watches the " +
			"chain for their use elsewhere, for two epochs or until it finds a threshold of the others signing."
	}
	return text
}

func (w witnesses) note(console cli.Console) {
	for _, peer := range w.peers {
		if !peer.Up {
			cli.Warn(console, fmt.Sprintf("%s could not be asked: %s", w.Cluster.Operators[peer.Operator].Name,
				status.Clean(peer.Problem, status.MaxSentence)))
		}
	}
	if len(w.who(func(p p2p.PeerStatus, h peering.Heartbeat) bool { return p.Up && h.Linked != nil })) == 0 {
		cli.Warn(console, "no operator could tell whether the old node still runs; make sure that it does not")
	}
}
