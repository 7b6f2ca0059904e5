package ceremony

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/signer/dkg"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
)

// state is what a participant has on disk as an attempt begins.
type state struct {
	OldShares bool
	Staged    cluster.Hash // what an earlier run of this ceremony made, or zero
	Committed bool
}

// laterState follows a state. The first release sends none, and skips it.
type laterState struct {
	// EndorsementsRequired says that approvals by identity no longer count for the old keys.
	EndorsementsRequired bool
}

// compareStates decides whether to go on with the keys of an earlier run. If not, it returns who hands
// over old shares, with their numbers in the previous cluster.
func (r *run) compareStates(ctx context.Context, s *session) (resume bool, dealers map[int]int, err error) {
	own := state{OldShares: r.oldShares != nil, Committed: r.resumes() && r.journal.Step == committed && !r.Abandon}
	staged, err := r.staged()
	if err != nil {
		return false, nil, err
	}
	if r.resumes() && (staged != nil || !r.isOperator()) {
		own.Staged = r.journal.Cluster
	}
	payload, _ := binary.Append(nil, binary.BigEndian, own) // fixed size
	payload, _ = binary.Append(payload, binary.BigEndian, laterState{r.old != nil && r.old.EndorsementsRequired()})
	payloads, err := s.Broadcast(ctx, payload)
	if err != nil {
		return false, nil, err
	}
	states := make([]state, len(payloads))
	for i, payload := range payloads {
		if _, err := binary.Decode(payload, binary.BigEndian, &states[i]); err != nil {
			return false, nil, &dkg.Fault{Participant: i, Deed: "sent a malformed state"}
		}
	}
	r.compareLaterStates(payloads)
	lacks := func(hash cluster.Hash) int {
		return slices.IndexFunc(states, func(s state) bool { return s.Staged != hash || hash == cluster.Hash{} })
	}
	if lacks(own.Staged) < 0 {
		return true, nil, nil
	}
	if i := slices.IndexFunc(states, func(s state) bool { return s.Committed }); i >= 0 {
		return false, nil, stopf("%s lacks the keys that it confirmed in an earlier run; "+
			"restore its data directory or, if nobody finished that run, all give --abandon",
			r.participants[lacks(states[i].Staged)].Name)
	}
	dealers, err = r.chooseDealers(states)
	return false, dealers, err
}

// compareLaterStates keeps a reshare from letting approvals by identity count again, unless a participant needs them.
func (r *run) compareLaterStates(payloads [][]byte) {
	var required bool
	var behind []cluster.Operator
	for i, payload := range payloads {
		var later laterState
		if _, err := binary.Decode(payload[binary.Size(state{}):], binary.BigEndian, &later); err != nil {
			behind = append(behind, r.participants[i])
		}
		required = required || later.EndorsementsRequired
	}
	if r.requireEndorsements = required && behind == nil; required && behind != nil {
		r.Say(fmt.Sprintf("The first release of dvnode runs at %s, so approvals by an identity file alone count again "+
			"until every node has run a later one.", nameList(behind)))
	}
}

func (r *run) chooseDealers(states []state) (map[int]int, error) {
	previous := r.Plan.Previous
	if previous == nil {
		return nil, nil
	}
	dealers := map[int]int{}
	var without []cluster.Operator
	for i, participant := range r.participants {
		if number, member := previous.Index(participant.Identity); member && states[i].OldShares {
			dealers[i] = number
		} else if member {
			without = append(without, participant)
		}
	}
	if len(dealers) < previous.Threshold() {
		return nil, stopf("it takes %d old shares to hand the keys over, and only %d are here; "+
			"put back the keystores of %s",
			previous.Threshold(), len(dealers), nameList(without))
	}
	return dealers, nil
}

// makeKeys returns a sealed cluster, and this participant's secrets in it.
func (r *run) makeKeys(ctx context.Context, s *session, dealers map[int]int) (keys datadir.Keys, err error) {
	next := &cluster.Cluster{Terms: r.Plan.Terms}
	old := dkg.Keys{Secrets: r.oldShares}
	if previous := r.Plan.Previous; previous != nil {
		next.Previous, next.Split = previous.Hash, previous.Split
		for _, validator := range previous.Validators {
			old.Validators = append(old.Validators, signer.Validator(validator))
		}
	}
	total := len(old.Validators) + int(r.Plan.NewValidators)
	if origin := r.Plan.Origin; origin != nil && !origin.KeepsShares(len(next.Operators)) {
		total = len(origin.Validators)
	}
	if total == 0 {
		r.Say("Making shares of the consensus key. The validators' shares stay as they are.")
	} else {
		r.Say(fmt.Sprintf("Making shares of the consensus key and of %d validator keys.", total))
	}
	bar := cli.NewBar(r.Options.Progress, "Making shares", total)
	defer bar.Close()
	party := dkg.Party{
		Self: r.self, Operators: len(next.Operators), Threshold: next.Threshold(), Network: s, Progress: bar.Add,
	}
	if next.ConsensusKey, keys.Consensus, err = party.GenerateConsensusKey(ctx); err != nil {
		return keys, err
	}
	var reshared dkg.Keys
	if r.Plan.Origin != nil {
		next.Split = true
		reshared, err = r.moveKeys(ctx, party)
	} else {
		reshared, err = party.Reshare(ctx, old, dealers)
	}
	if err != nil {
		return keys, err
	}
	fresh, err := party.Generate(ctx, int(r.Plan.NewValidators))
	if err != nil {
		return keys, err
	}
	for _, validator := range slices.Concat(reshared.Validators, fresh.Validators) {
		next.Validators = append(next.Validators, cluster.Validator(validator))
	}
	keys.Cluster, keys.Shares = next, slices.Concat(reshared.Secrets, fresh.Secrets)
	return keys, next.Seal()
}

// stage puts new keys on disk, in place of any that this participant never committed to.
func (r *run) stage(ctx context.Context, keys datadir.Keys) error {
	earlier, err := r.staged()
	if err == nil && earlier != nil && r.journal.Step == staging {
		err = r.Dir.DiscardStaged(earlier)
	}
	if err != nil {
		return err
	}
	r.journal = r.journal.restaged(r.Plan.Hash(), keys.Cluster, r.Plan.Deposit)
	r.journal.Deposits = r.Plan.Deposits
	if err := r.record(staging); err != nil || !r.isOperator() {
		return err
	}
	return r.Dir.Stage(ctx, keys, r.Options)
}

// staged returns the keys that the journal names if they are on disk and not in force, or else nil.
func (r *run) staged() (*datadir.Member, error) {
	all, err := r.Dir.Staged()
	if i := slices.IndexFunc(all, func(m *datadir.Member) bool { return m.Cluster.Hash == r.journal.Cluster }); i >= 0 {
		return all[i], nil
	}
	return nil, err
}

// loadKeys reads back and checks what an earlier run staged.
func (r *run) loadKeys(ctx context.Context) (keys datadir.Keys, err error) {
	staged, err := r.staged()
	if staged == nil {
		return keys, err // a helper has none
	}
	if _, err := staged.ReadConsensusKey(); err != nil {
		return keys, err
	}
	keys.Cluster = staged.Cluster
	keys.Shares, err = staged.ReadShares(ctx, r.Options)
	return keys, err
}
