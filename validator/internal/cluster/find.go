package cluster

import (
	"fmt"
	"strings"

	"github.com/alea-dv/dvnode/signer/tbls"
)

// Finder returns a function that finds a validator by its public key, as a user types it.
func (c *Cluster) Finder() func(publicKey string) (position int, err error) {
	positions := make(map[tbls.PublicKey]int, len(c.Validators))
	for position, validator := range c.Validators {
		positions[validator.PublicKey] = position
	}
	return func(text string) (int, error) {
		var key tbls.PublicKey
		if text = strings.TrimSpace(text); key.UnmarshalText([]byte(text)) != nil {
			return 0, fmt.Errorf("what begins %.14q is not a public key; give the validator's 96 hexadecimal digits",
				text)
		}
		position, ours := positions[key]
		if !ours {
			return 0, fmt.Errorf("%s is not one of this cluster's validators; cluster.json lists them as public_key",
				key)
		}
		return position, nil
	}
}
