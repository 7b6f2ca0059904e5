package approval

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
)

const (
	changeLabel = "dvnode/settings-approval/1\n"
	// maxChangeSize lets a change and all its signatures fit one gossip message.
	maxChangeSize = 200 << 10
)

// Change is the whole of the settings as they are to be. Its timestamp orders it: an operator's
// timestamps only rise, so no two changes with the same one can both reach the threshold, and of
// those that have reached it the latest is in force.
type Change struct {
	// Replaces is the timestamp of the settings that its approvers were shown as being in force.
	Replaces userfile.Uint `json:"replaces"`
	cluster.Settings
}

// content is all that an operator agrees to, which leaves out the timestamp.
func (c *Change) content() []byte {
	number := binary.BigEndian.AppendUint64
	content := number(append(number(nil, uint64(c.Replaces)), c.FeeRecipient[:]...), uint64(c.GasLimit))
	for _, override := range c.Overrides {
		content = number(append(content, override.FeeRecipient[:]...), uint64(override.GasLimit))
		content = number(content, uint64(len(override.Validators)))
		for _, validator := range override.Validators {
			content = number(content, uint64(validator))
		}
	}
	return content
}

func (c *Change) sameContent(other *Change) bool { return bytes.Equal(c.content(), other.content()) }

// motion is a change with some of its approvals. With a threshold of them it proves that it has won.
type motion struct {
	Change Change `json:"change"`
	// Signatures are by identity, and are all that the first release looks at.
	Signatures   byOperator `json:"signatures"`
	Endorsements byOperator `json:"endorsements,omitempty"`
}

type byOperator map[int]userfile.Hex

func (m motion) covers(operators quorum.Set) bool {
	for operator := range operators.Members() {
		if m.Signatures[operator] == nil {
			return false
		}
	}
	return true
}

// vote is an operator's latest approval of a change.
type vote struct {
	change    *Change
	id        cluster.Hash
	signature userfile.Hex
	// endorsement is nil for an approval by identity alone.
	endorsement userfile.Hex
}

func (v vote) before(other vote) bool {
	return v.change == nil ||
		cmp.Or(cmp.Compare(v.change.Timestamp, other.change.Timestamp), bytes.Compare(v.id[:], other.id[:])) < 0
}

func (l *Ledger) idOf(c *Change) cluster.Hash {
	content := slices.Concat(l.member.Cluster.Hash[:], c.content())
	return sha256.Sum256(binary.BigEndian.AppendUint64(content, uint64(c.Timestamp)))
}

func changeStatement(id cluster.Hash) []byte { return append([]byte(changeLabel), id[:]...) }

func (l *Ledger) check(c *Change) error {
	terms := l.member.Cluster.Terms
	terms.Settings = c.Settings
	if err := terms.Validate(len(l.member.Cluster.Validators)); err != nil {
		return err
	}
	return c.CheckSize()
}

// CheckSize refuses settings that are too large to be changed by approval.
func (c *Change) CheckSize() error {
	if encoded, _ := json.Marshal(c); len(encoded) > maxChangeSize {
		return fmt.Errorf("the settings would take %d KiB and may take %d; let more validators share a fee recipient",
			len(encoded)>>10, maxChangeSize>>10)
	}
	return nil
}

func (l *Ledger) mergeMotion(m motion, now time.Time) error {
	return l.mergeMotionIf(!l.strict, m, now)
}

// mergeMotionIf lets a motion win on signatures alone if legacy is set. It changes nothing if it returns an error.
func (l *Ledger) mergeMotionIf(legacy bool, m motion, now time.Time) error {
	id := l.idOf(&m.Change)
	inForce := l.current().Signatures != nil && id == l.idOf(&l.current().Change)
	wins := m.Change.Timestamp > l.InForce().Timestamp && len(m.Signatures) >= l.threshold() &&
		(legacy || len(m.Endorsements) >= l.threshold())
	endorsements := l.endorsementsOf(id, inForce)
	known := len(endorsements)

	news := map[int]vote{}
	for operator, signature := range m.Signatures {
		if !l.isOperator(operator) {
			return fmt.Errorf("there is no operator %d", operator)
		}
		v := vote{change: &m.Change, id: id, signature: signature}
		counts := !l.strict || m.Endorsements[operator] != nil || endorsements[operator] != nil
		if counts && l.votes[operator].before(v) {
			news[operator] = v
		} else if !wins {
			continue
		}
		if err := l.verifySignature(operator, changeStatement(id), signature); err != nil {
			return err
		}
	}
	for operator, endorsement := range m.Endorsements {
		if !l.isOperator(operator) {
			return fmt.Errorf("there is no operator %d", operator)
		}
		needed := wins || inForce || news[operator].change != nil || l.votes[operator].id == id
		if needed && endorsements[operator] == nil {
			if err := l.verifyEndorsement(operator, changeStatement(id), endorsement); err != nil {
				return err
			}
			endorsements[operator] = endorsement
		}
	}
	if !wins && len(news) == 0 && len(endorsements) == known {
		return nil
	}
	if err := l.check(&m.Change); err != nil {
		return err
	}

	for operator := range l.votes {
		if v, ok := news[operator]; ok {
			l.votes[operator] = v
		}
		if l.votes[operator].id == id {
			l.votes[operator].endorsement = endorsements[operator]
		}
	}
	if inForce {
		l.current().Endorsements = endorsements
	} else if wins {
		l.enact(motion{m.Change, m.Signatures, endorsements}, now)
	}
	for _, t := range l.tallies() {
		if t.voters.Len() >= l.threshold() && t.change.Timestamp > l.InForce().Timestamp {
			l.enact(l.motionOf(t), now)
		}
	}
	return nil
}

// endorsementsOf returns a new map of the endorsements of a change that have been verified.
func (l *Ledger) endorsementsOf(id cluster.Hash, inForce bool) byOperator {
	endorsements := byOperator{}
	if inForce {
		maps.Copy(endorsements, l.current().Endorsements)
	}
	for operator, v := range l.votes {
		if v.id == id && v.endorsement != nil {
			endorsements[operator] = v.endorsement
		}
	}
	return endorsements
}

// tally is the operators whose latest approval is of one change.
type tally struct {
	change *Change
	id     cluster.Hash
	voters quorum.Set
}

func (l *Ledger) tallies() (all []tally) {
	for operator, v := range l.votes {
		if v.change == nil {
			continue
		}
		i := slices.IndexFunc(all, func(t tally) bool { return t.id == v.id })
		if i < 0 {
			i, all = len(all), append(all, tally{change: v.change, id: v.id})
		}
		all[i].voters.Add(operator)
	}
	return all
}

func (l *Ledger) motionOf(t tally) motion {
	m := motion{*t.change, byOperator{}, l.endorsementsOf(t.id, false)}
	for operator := range t.voters.Members() {
		m.Signatures[operator] = l.votes[operator].signature
	}
	return m
}

// pending reports whether a change was made against the settings in force.
func (l *Ledger) pending(c *Change) bool {
	return c != nil && c.Timestamp > l.InForce().Timestamp && c.Replaces == l.InForce().Timestamp
}

// open reports whether a change is pending, and would alter the settings.
func (l *Ledger) open(c *Change) bool { return l.pending(c) && l.Alters(c) }

// Unchanged returns the change that keeps the settings in force. To approve it withdraws an earlier approval, though a
// faulty operator may have kept that one. Once a threshold has approved it, it wins, and all earlier changes lapse.
func (l *Ledger) Unchanged() *Change { return &Change{l.InForce().Timestamp, l.InForce()} }

// Alters reports whether a change differs from the settings in force.
func (l *Ledger) Alters(c *Change) bool { return !c.sameContent(l.Unchanged()) }

// OwnChange returns the open change that this operator has approved, or nil.
func (l *Ledger) OwnChange() *Change {
	if own := l.votes[l.member.Self].change; l.open(own) {
		return own
	}
	return nil
}

// ChangeApprovers returns the operators that have approved a change, under any timestamp.
func (l *Ledger) ChangeApprovers(c *Change) (operators quorum.Set) {
	for _, t := range l.tallies() {
		if t.change.Timestamp > c.Replaces && t.change.sameContent(c) {
			operators |= t.voters
		}
	}
	return operators
}

// LastTimestamp is what this operator's next approval of a change has to be later than.
func (l *Ledger) LastTimestamp() time.Time {
	last := l.InForce().Timestamp
	if own := l.votes[l.member.Self].change; own != nil {
		last = max(last, own.Timestamp)
	}
	return time.Unix(int64(last), 0)
}

// errOvertaken means that the settings changed between drafting a change and approving it.
var errOvertaken = errors.New("another change has just taken effect; " +
	"look at 'dvnode settings show', and approve again if yours is still wanted")

// ApproveChange approves a change in place of any earlier one. It takes the timestamp that most
// others have given the change, or else the present.
func (l *Ledger) ApproveChange(c *Change, key Key, now time.Time) error {
	if c.Replaces != l.InForce().Timestamp {
		// It may be this very change that has won, by the others' approvals.
		if won := &l.current().Change; won.sameContent(c) {
			return nil
		}
		return errOvertaken
	}
	if own := l.votes[l.member.Self]; l.ChangeApprovers(c).Has(l.member.Self) {
		if own.endorsement != nil {
			return nil
		} else if int64(own.change.Timestamp) <= now.Unix() {
			return l.vote(*c, own.change.Timestamp, key, now)
		}
	}
	last, timestamp, backers := userfile.Uint(l.LastTimestamp().Unix()), userfile.Uint(now.Unix()), 0
	if timestamp <= last {
		return fmt.Errorf("the last settings or approval are dated %s, and this machine's clock is not past that; "+
			"check the clock, and try again", date(last))
	}
	withdrawn := l.latestOtherThan(c)
	for _, t := range l.tallies() {
		theirs := t.change.Timestamp
		usable := theirs > max(last, withdrawn) && int64(theirs) <= now.Unix() && t.change.sameContent(c)
		if usable && t.voters.Len() > backers {
			timestamp, backers = theirs, t.voters.Len()
		}
	}
	return l.vote(*c, timestamp, key, now)
}

// latestOtherThan dates the latest approval of anything but c. It may have withdrawn an approval of c that
// a faulty operator has kept, and that would count again beside a new one with the same timestamp.
func (l *Ledger) latestOtherThan(c *Change) (latest userfile.Uint) {
	for _, t := range l.tallies() {
		if !t.change.sameContent(c) {
			latest = max(latest, t.change.Timestamp)
		}
	}
	return latest
}

// vote approves a change under a timestamp. Without a key it does so by identity alone.
func (l *Ledger) vote(c Change, timestamp userfile.Uint, key Key, now time.Time) error {
	c.Timestamp = timestamp
	self, statement := l.member.Self, changeStatement(l.idOf(&c))
	m := motion{Change: c, Signatures: byOperator{self: l.member.Identity.Sign(statement)}}
	if key != nil {
		endorsement, err := key(statement)
		if err != nil {
			return err
		}
		m.Endorsements = byOperator{self: endorsement}
	}
	return l.mergeMotion(m, now)
}

// commonTimestamp is for operators who approved one change without knowing of one another, and so
// dated it differently. It returns the earliest timestamp to which a threshold of them can move up,
// if this operator has to. One who keeps choosing later ones cannot draw the others along.
func (l *Ledger) commonTimestamp(now time.Time) (timestamp userfile.Uint, due bool) {
	own := l.votes[l.member.Self].change
	if !l.pending(own) {
		return 0, false
	}
	var timestamps []userfile.Uint
	for operator := range l.ChangeApprovers(own).Members() {
		timestamps = append(timestamps, l.votes[operator].change.Timestamp)
	}
	if len(timestamps) < l.threshold() {
		return 0, false
	}
	slices.Sort(timestamps)
	timestamp = timestamps[l.threshold()-1]
	return timestamp, timestamp > own.Timestamp && int64(timestamp) <= now.Unix()
}

// agreeOnTimestamp approves this operator's own change again, if commonTimestamp says so.
func (l *Ledger) agreeOnTimestamp(key Key, now time.Time) error {
	timestamp, due := l.commonTimestamp(now)
	if !due {
		return nil
	}
	own := l.votes[l.member.Self]
	if own.endorsement == nil { // It may be forged, and must not gain an endorsement here.
		key = nil
	}
	return l.vote(*own.change, timestamp, key, now)
}
