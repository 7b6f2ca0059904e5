package signer

import (
	"errors"
	"slices"
)

// ErrLeftToClient is the result of a request that slashing protection has approved and recorded, and that
// the operator's validator client is to sign. See [Config.ValidatorClient].
var ErrLeftToClient = errors.New("the validator client has not signed it")

// leaveToClient returns those of the approved positions that the Signer's own keys sign. These are the messages
// that operators approve or that follow from the cluster's settings, which a client cannot be asked for.
func (s *Signer) leaveToClient(requests []Request, approved []int, results []Result) []int {
	hasKeys := s.config.Remote != nil || s.config.Secrets != nil
	return slices.DeleteFunc(approved, func(i int) bool {
		domain := requests[i].Message.domainType()
		onlyOwn := domain == domainExit || domain == domainDeposit || domain == domainRegistration ||
			domain == domainBuilderAuth
		switch {
		case hasKeys && (onlyOwn || domain == domainPreferences):
			return false
		case onlyOwn:
			results[i].Err = errors.New("a validator client cannot be asked for this, " +
				"so restore the data directory's key shares")
		default:
			results[i].Err = ErrLeftToClient
		}
		return true
	})
}
