package keyfolder

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"go.yaml.in/yaml/v3"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/internal/userfile/useryaml"
	"github.com/alea-dv/dvnode/signer/tbls"
)

const (
	lighthouseDefinitions = "validator_definitions.yml"
	maxDefinitionsSize    = 256 << 20
	// maxFields bounds one validator's settings, as decoding them takes quadratic time.
	maxFields = 100
)

// definition is one validator in Lighthouse's list.
type definition struct {
	Enabled      *bool          `yaml:"enabled"`
	PublicKey    tbls.PublicKey `yaml:"voting_public_key"`
	KeystorePath string         `yaml:"voting_keystore_path"`
	PasswordPath string         `yaml:"voting_keystore_password_path"`
	Password     string         `yaml:"voting_keystore_password"`
	FeeRecipient string         `yaml:"suggested_fee_recipient"`
	GasLimit     string         `yaml:"gas_limit"`
	Graffiti     string         `yaml:"graffiti"`
	file         string
}

func (d definition) disabled() bool { return d.Enabled != nil && !*d.Enabled }

func (f *Folder) readLighthouse(path string) error {
	text, err := userfile.Read(path, maxDefinitionsSize)
	if err != nil {
		return err
	}
	// The parser's own words could quote a password.
	errNoList := fmt.Errorf("%s is not a list of Lighthouse's validators; mend it, or move it away and give "+
		"--password-file", path)
	documents, err := useryaml.Parse(text)
	if errors.Is(err, useryaml.ErrLimit) {
		return fmt.Errorf("cannot read %s: %w; check that it is the right file", path, err)
	} else if err != nil {
		return errNoList
	}
	for _, list := range documents {
		if list.Kind != yaml.SequenceNode && list.Tag != "!!null" {
			return errNoList
		}
		for _, item := range list.Content {
			d := definition{file: path}
			if len(item.Content) > 2*maxFields || item.Decode(&d) != nil || d.PublicKey == (tbls.PublicKey{}) {
				return errNoList
			}
			f.lighthouse[d.PublicKey.String()] = d
			f.choose(d.PublicKey, choice{path, d.FeeRecipient, d.GasLimit, d.Graffiti})
		}
	}
	return nil
}

// followLighthouse takes the validators that Lighthouse ran, wherever their
// keystores are. One that it had disabled may be running somewhere else.
func (f *Folder) followLighthouse() error {
	found := map[tbls.PublicKey]bool{}
	f.keystores = slices.DeleteFunc(f.keystores, func(k lockedKey) bool {
		key, _ := k.keystore.PublicKey()
		found[key] = true
		return f.lighthouse[key.String()].disabled()
	})
	for _, key := range slices.Sorted(maps.Keys(f.lighthouse)) {
		switch d := f.lighthouse[key]; {
		case d.disabled():
			f.note("passed over validator %s, which "+lighthouseDefinitions+" has disabled", key)
		case found[d.PublicKey]:
		case d.KeystorePath == "":
			f.note(remoteNote, "validator "+key)
		default:
			if err := f.addKeystore(d.KeystorePath); err != nil {
				return fmt.Errorf("%s lists a validator whose keystore is not in %s (%w); "+
					"copy it there, or disable it", d.file, f.root, err)
			}
		}
	}
	return nil
}
