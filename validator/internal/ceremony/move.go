package ceremony

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/alea-dv/dvnode/signer/dkg"
	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cli"
)

// A move is a first ceremony that takes over the validators of a Charon or SSV cluster, the plan's Origin.
// Its first participants, the movers, hold that cluster's shares.

// movedPerRound is how many validators' proofs, or histories, are broadcast at a time.
const movedPerRound = 1000

// prepareMove opens this participant's part of the old cluster. It writes nothing, so that operators can rehearse.
func (r *run) prepareMove(ctx context.Context) (err error) {
	if err := r.Dir.CheckPassword(ctx, r.Options.PasswordFile); err != nil {
		return err
	}
	if r.oldShares, r.oldHistory, err = r.Bring(ctx, r.self); err != nil {
		return err
	}
	return r.plausibleMove(r.oldHistory)
}

// plausibleMove judges a history as the database will, which does not exist yet.
func (r *run) plausibleMove(history slashing.History) error {
	if chain, known := r.Plan.Network.Chain(); known {
		return cmp.Or(chain.Plausible(history, time.Now()), checkSources(history, chain, time.Now()))
	}
	return nil
}

// meetMovers has the movers prove their shares, and merges everybody's slashing history.
func (r *run) meetMovers(ctx context.Context, s *session) (merged slashing.History, err error) {
	if err := r.proveShares(ctx, s); err != nil {
		return merged, err
	}
	var all []tbls.PublicKey
	for _, validator := range r.Plan.Origin.Validators {
		all = append(all, validator.PublicKey)
	}
	r.gaps = false
	for keys := range slices.Chunk(all, movedPerRound) {
		payloads, err := s.Broadcast(ctx, encodeHistory(r.oldHistory, keys))
		if err != nil {
			return merged, err
		}
		for i, payload := range payloads {
			history, ok := decodeHistory(payload, keys)
			if !ok {
				return merged, &dkg.Fault{Participant: i, Deed: "sent a malformed slashing history"}
			}
			if err = r.plausibleMove(history); err == nil {
				err = merged.Merge(history)
			}
			if err != nil {
				return merged, stopf("cannot take over the records of %s: %v", r.participants[i].Name, err)
			}
			lacks := func(key tbls.PublicKey) bool { return !history.Validators[key].Attested }
			r.gaps = r.gaps || i < len(r.Plan.Origin.Movers()) && slices.ContainsFunc(keys, lacks)
		}
	}
	return merged, nil
}

// floor stands in for the history that a move lacks.
func (r *run) floor() error {
	if !r.gaps {
		return nil
	}
	r.Say("Not every operator brought a slashing history of every validator, so nothing is signed in this epoch.")
	_, err := r.Dir.RecoverDatabase(r.Plan.Network, time.Now())
	return err
}

// proveShares has each mover sign this session with each of its shares. Shares that stay as they are
// meet no other test, and a cluster with one missing would bear one failure fewer than it seems to.
func (r *run) proveShares(ctx context.Context, s *session) error {
	origin := r.Plan.Origin
	// It is longer than a signing root, so it means nothing on any chain.
	digest := tbls.Hash(fmt.Appendf(nil, "dvnode/holds-share/1\n%x", s.id))
	bar := cli.NewBar(r.Options.Progress, "Proving shares", len(origin.Validators))
	defer bar.Close()
	for from := 0; from < len(origin.Validators); from += movedPerRound {
		validators := origin.Validators[from:min(from+movedPerRound, len(origin.Validators))]
		var own []byte
		for i := 0; i < len(validators) && r.oldShares != nil; i++ {
			proof := r.oldShares[from+i].SignShare(digest)
			own = append(own, proof[:]...)
		}
		all, err := s.Broadcast(ctx, own)
		if err != nil {
			return err
		}
		for mover, holder := range origin.Movers() {
			if len(all[mover]) != len(validators)*tbls.ShareSize {
				return &dkg.Fault{Participant: mover, Deed: "sent no proof that it holds its shares"}
			}
			proofs := make([]tbls.Signed, len(validators))
			for i, validator := range validators {
				proofs[i] = tbls.Signed{Key: validator.Shares[holder], Digest: digest,
					Share: (*tbls.Share)(all[mover][i*tbls.ShareSize:])}
			}
			if i := slices.Index(tbls.VerifyShares(proofs), false); i >= 0 {
				deed := fmt.Sprintf("does not hold the share of %s in validator %s",
					origin.Name(holder), validators[i].PublicKey)
				return &dkg.Fault{Participant: mover, Deed: deed}
			}
		}
		bar.Add(len(validators))
	}
	return nil
}

// moveKeys returns the old validators as the new cluster shares them.
func (r *run) moveKeys(ctx context.Context, party dkg.Party) (dkg.Keys, error) {
	origin := r.Plan.Origin
	old := dkg.Keys{Validators: origin.Keys(), Secrets: r.oldShares}
	if origin.KeepsShares(party.Operators) {
		return old, nil
	}
	dealers := map[int]int{}
	for mover, holder := range origin.Movers() {
		dealers[mover] = holder
	}
	return party.ReshareAt(ctx, old, dealers, origin.X)
}
