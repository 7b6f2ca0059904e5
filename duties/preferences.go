package duties

import (
	"cmp"
	"context"

	"github.com/attestantio/go-eth2-client/spec/gloas"

	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/schedule"
	"github.com/alea-dv/dvnode/signer"
)

// announcePreferences tells builders, from Gloas on, whom a coming block is to pay. It looks again
// every other slot, because preferences hold only under the dependent root that they name.
func (d *duty) announcePreferences(ctx context.Context) (err error) {
	var announced schedule.Proposer
	var scheduled bool
	for d.spec.IsGloas(d.slot) && ctx.Err() == nil {
		attempt, cancel := context.WithTimeout(ctx, 2*d.spec.SlotDuration)
		if proposer, ours := d.schedule.Proposer(attempt, d.slot); ours && proposer != announced {
			d.due, d.submitted, announced = 1, submission{}, schedule.Proposer{}
			d.partials.Restart()
			// Not every beacon node tells the network's schedule. If it found no quorum, the cluster's
			// own gas limit is tried in turn, since without preferences no builder bids.
			scheduled = !scheduled || err == nil
			if err = d.signPreferences(attempt, proposer, scheduled); err == nil {
				if failure := d.waitForSubmissions(); failure == nil || beacon.IsRefusal(failure) {
					announced = proposer
				}
			}
		}
		<-attempt.Done()
		cancel()
	}
	return err
}

func (d *duty) signPreferences(ctx context.Context, proposer schedule.Proposer, scheduled bool) error {
	settings := d.engine.config.Settings(proposer.Validator)
	if scheduled && settings.DefaultGasLimit && d.engine.upgraded() {
		settings.GasLimit = cmp.Or(d.spec.GasLimit(d.slot), settings.GasLimit)
	}
	preferences := &gloas.ProposerPreferences{
		DependentRoot: proposer.Dependent, ProposalSlot: d.slot, ValidatorIndex: proposer.Index,
		FeeRecipient: settings.FeeRecipient, TargetGasLimit: settings.GasLimit,
	}
	message, err := d.spec.PreferencesMessage(preferences)
	if err != nil {
		return err
	}
	signature, err := d.partials.Sign(ctx, []signer.Request{{Validator: proposer.Validator, Message: message}}).One()
	if err != nil {
		return err
	}
	signed := []*gloas.SignedProposerPreferences{{Message: preferences, Signature: signature}}
	d.decided.SetPreferences(signed)
	submit(ctx, d, signed, d.beacons.SubmitPreferences)
	return nil
}
