package keyfolder

import (
	"fmt"
	"path/filepath"
	"regexp"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer/keystore"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/charon"
)

// charonStyle is a UUID in upper case, which Charon gives to the keystores of shares and of whole keys alike.
var charonStyle = regexp.MustCompile(`"uuid": *"[0-9A-F]{8}(-[0-9A-F]{4}){3}-[0-9A-F]{12}"`)

// CheckNotCharons refuses keystores that hold Charon's key shares. They look like any other, so only a
// lock that lists them tells. It is looked for in every folder above them.
func (f *Folder) CheckNotCharons() error {
	lockOf, visited := map[tbls.PublicKey]string{}, map[string]bool{}
	for _, k := range f.keystores {
		resolved, _ := filepath.EvalSymlinks(k.path)
		for _, path := range []string{k.path, resolved} {
			for dir := filepath.Dir(absolute(path)); !visited[dir]; dir = filepath.Dir(dir) {
				visited[dir] = true
				for _, below := range []string{"", ".charon"} {
					lock := filepath.Join(dir, below, charon.LockName)
					for _, share := range charon.PublicShares(lock) {
						lockOf[share] = lock
					}
				}
			}
		}
		if key, _ := k.keystore.PublicKey(); lockOf[key] != "" {
			return fmt.Errorf("%s holds a key share of a Charon cluster, and not a validator's key; "+
				"move that cluster in with 'dvnode create definition --from-charon %s'", k.path, lockOf[key])
		}
	}
	if text, _ := userfile.Read(f.keystores[0].path, keystore.MaxFileSize); charonStyle.Match(text) {
		f.note("%s looks like the work of Charon; if these are key shares, whose public keys no block explorer knows, "+
			"discard this cluster and use 'dvnode create definition --from-charon'", f.keystores[0].path)
	}
	return nil
}
