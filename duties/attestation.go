package duties

import (
	"context"
	"time"

	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/schedule"
)

// attest agrees on the slot's attestation data, which also gives the sync committee its root.
func attest(j *job) error {
	defer j.state.attested.Set(struct{}{})
	j.report.Due = len(j.schedule.Attesters(j.ctx, j.slot))
	if j.report.Due == 0 && len(j.schedule.SyncMembers(j.ctx, j.slot)) == 0 {
		return nil
	}
	var signed []schedule.Attester
	err := perform(j.ctx, j, duty[*phase0.AttestationData, *spec.VersionedAttestation]{
		ballot: voteBallot(j, j.beacons.AttestationData),
		items: func(data *phase0.AttestationData) (items []item[*spec.VersionedAttestation], _ error) {
			j.state.vote.Set(data)
			message, err := j.spec.AttestationMessage(data)
			for _, a := range j.schedule.Attesters(j.ctx, j.slot) {
				items = append(items, item[*spec.VersionedAttestation]{
					validator: a.Validator, message: message,
					finish: func(signature phase0.BLSSignature) *spec.VersionedAttestation {
						signed = append(signed, a)
						return j.spec.Attestation(data, a.Index, a.Committee, signature)
					},
				})
			}
			j.report.Due = len(items)
			return items, err
		},
		submit: func(ctx context.Context, votes []*spec.VersionedAttestation) error {
			defer j.state.attested.Set(struct{}{})
			return j.beacons.SubmitAttestations(ctx, votes)
		},
	})
	if data, decided := j.state.vote.Peek(); decided {
		j.inclusion.FollowVotes(data, signed)
	}
	return err
}

func voteBallot(j *job, ask voteSource) *ballot[*phase0.AttestationData] {
	b := &ballot[*phase0.AttestationData]{usuallyAgree: true}
	judge := newSourceJudge(j, ask, &b.learned)
	j.running.Go(func() { judge.run(j.ctx) })
	// A vote for a made-up head is lost. When correct operators have two views, one has f+1 witnesses,
	// so only more views than that have to wait.
	views := witnesses[string]{learned: &b.learned}
	settle := j.at(j.spec.Due(j.slot).Attestation + j.patience())
	b.recheckAt(j, settle)
	b.due = func(ctx context.Context) {
		j.waitFor(ctx, j.spec.Due(j.slot).Attestation, func() bool { return j.beacons.HeadSlot() >= j.slot })
	}
	b.fetch = func(ctx context.Context) ([]byte, error) {
		data, err := judge.fetch(ctx)
		if err != nil {
			return nil, err
		}
		return j.spec.Encode(data)
	}
	b.check = func(proposer int, value []byte) (*phase0.AttestationData, error) {
		data := new(phase0.AttestationData)
		if err := j.spec.Decode(data, value); err != nil {
			return nil, err
		}
		if err := j.spec.CheckAttestationData(j.slot, data); err != nil {
			return nil, err
		}
		believed := j.believes(views.add(proposer, string(value)))
		err := judge.check(proposer, *data.Source)
		if err == nil && !believed && proposer != theCluster && time.Now().Before(settle) {
			err = notYetError("too few operators share its view of the head")
		}
		return data, err
	}
	return b
}

// waitFor returns when the beacon nodes have seen something in the slot, or else at an offset into it.
func (j *job) waitFor(ctx context.Context, deadline time.Duration, seen func() bool) {
	ctx, cancel := context.WithDeadline(ctx, j.at(deadline))
	defer cancel()
	j.beacons.Changed.Wait(ctx, seen)
}
