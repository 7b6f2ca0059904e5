package keystore

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"runtime"
	"slices"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/alea-dv/dvnode/signer/tbls"
)

// ErrPassword means that the password is wrong. A damaged checksum looks the same.
var ErrPassword = errors.New("the password is wrong")

var errDamaged = errors.New("its secret does not match its public key, so restore it from a backup")

// Opener unlocks keystores. It runs the KDF once for those that share their salt and password. Call it
// from a goroutine for each core: together they never hold more than 1 GiB for scrypt.
type Opener struct {
	memory *semaphore.Weighted

	mu      sync.Mutex
	derived map[derivation]func() (*derivedKey, error)
}

type derivation struct {
	kdf          kdf
	passwordHash [sha256.Size]byte
}

// NewOpener returns an Opener. It remembers derived keys, so drop it after use.
func NewOpener() *Opener {
	return &Opener{
		memory: semaphore.NewWeighted(maxScryptMemory), derived: map[derivation]func() (*derivedKey, error){},
	}
}

// Open returns the secret in k, after checking it against the public key that k states.
func (o *Opener) Open(ctx context.Context, k *Keystore, password string) (tbls.SecretKey, error) {
	secret, err := o.Decrypt(ctx, k, password)
	if err != nil {
		return tbls.SecretKey{}, err
	}
	if key, stated := k.PublicKey(); stated && key != secret.PublicKey() {
		return tbls.SecretKey{}, errDamaged
	}
	return secret, nil
}

// Decrypt is Open for callers that check many public keys at once, with [tbls.FirstMismatch]. That
// check is needed: the checksum does not cover the IV, and a damaged IV yields another secret.
func (o *Opener) Decrypt(ctx context.Context, k *Keystore, password string) (tbls.SecretKey, error) {
	plain, err := o.decrypt(ctx, k, password)
	if err != nil {
		return tbls.SecretKey{}, err
	}
	defer clear(plain)
	secret, err := tbls.ParseSecretKey(plain)
	if err != nil {
		return tbls.SecretKey{}, errDamaged
	}
	return secret, nil
}

func (o *Opener) decrypt(ctx context.Context, k *Keystore, password string) ([]byte, error) {
	for _, form := range slices.Compact([]string{normalPassword(password), prysmPassword(password)}) {
		key, err := o.derive(ctx, k.kdf, form)
		if err != nil {
			return nil, err
		}
		if subtle.ConstantTimeCompare(key.checksum(k.ciphertext), k.checksum) == 1 {
			return key.crypt(k.iv, k.ciphertext), nil
		}
	}
	return nil, ErrPassword
}

func (o *Opener) derive(ctx context.Context, k kdf, password string) (*derivedKey, error) {
	if err := o.memory.Acquire(ctx, k.memory()); err != nil {
		return nil, err
	}
	defer o.memory.Release(k.memory())
	id := derivation{k, sha256.Sum256([]byte(password))}
	o.mu.Lock()
	once := o.derived[id]
	if once == nil {
		once = sync.OnceValues(func() (*derivedKey, error) {
			if k.memory() > 16<<20 {
				defer runtime.GC() // or the next table is allocated beside this one
			}
			return k.derive(password)
		})
		o.derived[id] = once
	}
	o.mu.Unlock()
	return once()
}
