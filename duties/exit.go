package duties

import (
	"context"
	"errors"
	"fmt"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer"
)

var errNoSpec = errors.New("no beacon node has answered yet")

// DatedExitMessage returns what is signed to make an exit.
func (e *Engine) DatedExitMessage(exit *phase0.VoluntaryExit) (*signer.Message, error) {
	spec := e.beacons.Spec()
	if spec == nil {
		return nil, errNoSpec
	}
	return spec.ExitMessage(exit)
}

// ExitEpochs returns the range of epochs with which an exit is valid, and is passed on by every client, at present.
func (e *Engine) ExitEpochs() (oldest, newest phase0.Epoch, err error) {
	spec := e.beacons.Spec()
	if spec == nil {
		return 0, 0, errNoSpec
	}
	newest = spec.EpochOf(spec.CurrentSlot())
	return spec.OldestExitEpoch(newest), newest, nil
}

// SubmitDatedExit publishes an exit.
func (e *Engine) SubmitDatedExit(ctx context.Context, exit *phase0.SignedVoluntaryExit) error {
	return e.beacons.SubmitExit(ctx, exit)
}

// ExitMessage returns the message of a validator's exit with Capella's epoch, which is all that the first release
// signs. Some clients do not pass such an exit on, so prefer [Engine.DatedExitMessage].
func (e *Engine) ExitMessage(validator int) (*signer.Message, error) {
	_, message, err := e.exit(validator)
	return message, err
}

// SubmitExit publishes the exit of [Engine.ExitMessage] with the cluster's signature.
func (e *Engine) SubmitExit(ctx context.Context, validator int, signature phase0.BLSSignature) error {
	exit, _, err := e.exit(validator)
	if err != nil {
		return err
	}
	return e.beacons.SubmitExit(ctx, &phase0.SignedVoluntaryExit{Message: exit, Signature: signature})
}

func (e *Engine) exit(validator int) (*phase0.VoluntaryExit, *signer.Message, error) {
	index, state := e.Validator(validator)
	if state == apiv1.ValidatorStateUnknown {
		return nil, nil, fmt.Errorf("validator %s is not known to be on the chain", e.config.Validators[validator])
	}
	return e.beacons.Spec().Exit(index)
}
