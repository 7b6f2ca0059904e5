package duties

import (
	"context"
	"fmt"
	"time"

	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
)

// attestToPayload votes, from Gloas on, on whether the slot's payload came in time.
func attestToPayload(j *job) error {
	type signed = *spec.VersionedPayloadAttestationMessage
	if !j.spec.IsGloas(j.slot) {
		return nil
	}
	members := j.schedule.PayloadAttesters(j.ctx, j.slot)
	if j.report.Due = len(members); len(members) == 0 {
		return nil
	}
	return perform(j.ctx, j, duty[*gloas.PayloadAttestationData, signed]{
		ballot: payloadBallot(j),
		items: func(data *gloas.PayloadAttestationData) (items []item[signed], _ error) {
			message, err := j.spec.PayloadAttestationMessage(data)
			for _, m := range members {
				items = append(items, item[signed]{
					validator: m.Validator, message: message,
					finish: func(signature phase0.BLSSignature) signed {
						return &spec.VersionedPayloadAttestationMessage{
							Version: spec.DataVersionGloas,
							Gloas:   &gloas.PayloadAttestationMessage{ValidatorIndex: m.Index, Data: data, Signature: signature},
						}
					},
				})
			}
			return items, err
		},
		submit: j.beacons.SubmitPayloadAttestations,
	})
}

func payloadBallot(j *job) *ballot[*gloas.PayloadAttestationData] {
	// A block counts as seen if the own beacon node has it, or f+1 operators say so. Otherwise one
	// faulty operator could have the cluster vote in a slot without a block.
	b := &ballot[*gloas.PayloadAttestationData]{usuallyAgree: true}
	blocks := witnesses[phase0.Root]{learned: &b.learned}
	// The same goes for what is said of the payload, until the vote is due and any view must do.
	views, due := witnesses[string]{learned: &b.learned}, j.at(j.spec.Due(j.slot).PayloadAttestation)
	b.recheckAt(j, due)
	// The vote must be out by its deadline, and agreeing on it takes a moment.
	lead := j.spec.SlotDuration / 12
	b.due = func(ctx context.Context) {
		j.waitFor(ctx, j.spec.Due(j.slot).PayloadAttestation-lead, func() bool { return j.beacons.PayloadSeen(j.slot) })
	}
	b.fetch = func(ctx context.Context) ([]byte, error) {
		data, err := j.beacons.PayloadAttestationData(ctx, j.slot)
		// Without a payload, Prysm answers only once the vote is due.
		if err != nil && time.Now().Before(due) && time.Until(due) <= lead && await.Until(ctx, due) {
			data, err = j.beacons.PayloadAttestationData(ctx, j.slot)
		}
		if err != nil {
			return nil, err
		} else if data == nil {
			return nil, errNothingToSign
		}
		return j.spec.Encode(data)
	}
	b.check = func(proposer int, value []byte) (*gloas.PayloadAttestationData, error) {
		data := new(gloas.PayloadAttestationData)
		switch err := j.spec.Decode(data, value); {
		case err != nil:
			return nil, err
		case data.Slot != j.slot:
			return nil, fmt.Errorf("it is for slot %d", data.Slot)
		case proposer == theCluster:
			return data, nil
		}
		seen, shared := j.believes(blocks.add(proposer, data.BeaconBlockRoot)), j.believes(views.add(proposer, string(value)))
		if !seen {
			return nil, notYetError("too few operators have seen its block")
		} else if !shared && time.Now().Before(due) {
			return nil, notYetError("too few operators share its view of the payload")
		}
		return data, nil
	}
	return b
}
