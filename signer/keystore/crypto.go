package keystore

import (
	"context"
	"fmt"
)

// ParseCrypto reads a keystore's "crypto" object that stands alone, as SSV keeps an operator's RSA key.
// Open it with [Opener.OpenBytes].
func ParseCrypto(object []byte) (*Keystore, error) {
	return parseAny(fmt.Appendf(nil, `{"version":%d,"crypto":%s}`, formatVersion, object))
}

// OpenBytes returns the secret in k, whatever it is.
func (o *Opener) OpenBytes(ctx context.Context, k *Keystore, password string) ([]byte, error) {
	return o.decrypt(ctx, k, password)
}
