package keyfolder

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/internal/userfile/useryaml"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// Nimbus keeps these beside a validator's keystore.
const (
	nimbusFeeRecipient = "suggested_fee_recipient.hex"
	nimbusGasLimit     = "suggested_gas_limit.json"
)

// What Teku and Lodestar store for their keymanager APIs begins like these, in lower case.
var (
	keymanagerText = regexp.MustCompile(`^\s*\{\s*"0x[0-9a-f]{96}"\s*:\s*\{\s*"(fee_recipient|gas_limit)"`)
	lodestarText   = regexp.MustCompile(`"(feerecipient|gaslimit|graffiti)"`)
)

// choice is what one file sets for one validator, as typed. What it leaves out is empty.
type choice struct{ file, feeRecipient, gasLimit, graffiti string }

func (f *Folder) choose(key tbls.PublicKey, c choice) {
	if c != (choice{file: c.file}) {
		f.choices[key] = append(f.choices[key], c)
	}
}

func (f *Folder) readNimbus(folder string, key tbls.PublicKey) error {
	for _, name := range []string{nimbusFeeRecipient, nimbusGasLimit} {
		c := choice{file: filepath.Join(folder, name)}
		text, err := userfile.Read(c.file, 1<<10)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return cannotScan(err)
		}
		if name == nimbusFeeRecipient {
			c.feeRecipient = strings.TrimSpace(string(text))
		} else {
			c.gasLimit = strings.TrimSpace(string(text))
		}
		f.choose(key, c)
	}
	return nil
}

// readProposerConfig reads the file that Teku, Prysm and Lodestar share, in JSON or YAML, and
// Teku's api-proposer-config.json, which is its proposer_config alone.
func (f *Folder) readProposerConfig(path string) error {
	return readSettings(path, func(top *yaml.Node) error {
		validator := func(name string, entry *yaml.Node) error {
			var key tbls.PublicKey
			if key.UnmarshalText([]byte(name)) != nil {
				return fmt.Errorf("line %d has no validator's public key", entry.Line)
			}
			c, err := parseChoice(path, entry)
			f.choose(key, c)
			return err
		}
		return eachField(top, func(name string, value *yaml.Node) error {
			switch {
			case name == "proposerconfig":
				return eachField(value, validator)
			case name == "defaultconfig":
				c, err := parseChoice(path, value)
				f.defaults = append(f.defaults, c)
				return err
			case strings.HasPrefix(name, "0x"):
				return validator(name, value)
			}
			return nil
		})
	})
}

// readLodestar reads a file of its proposerConfigs folder.
func (f *Folder) readLodestar(path string) error {
	var key tbls.PublicKey
	if err := key.UnmarshalText([]byte(filepath.Base(path))); err != nil {
		return err
	}
	return readSettings(path, func(top *yaml.Node) error {
		c, err := parseChoice(path, top)
		f.choose(key, c)
		return err
	})
}

func namedAfterKey(path string) bool {
	return new(tbls.PublicKey).UnmarshalText([]byte(filepath.Base(path))) == nil
}

// readSettings parses JSON as the YAML that it also is.
func readSettings(path string, read func(top *yaml.Node) error) error {
	text, err := userfile.Read(path, maxDefinitionsSize)
	if err != nil {
		return cannotScan(err)
	}
	tops, err := useryaml.Parse(text)
	for _, top := range tops {
		err = cmp.Or(err, read(top))
	}
	if err != nil {
		return fmt.Errorf("cannot read the fee recipients in %s: %w; mend it, or move it away", path, err)
	}
	return nil
}

func parseChoice(path string, entry *yaml.Node) (choice, error) {
	c := choice{file: path}
	var field func(name string, value *yaml.Node) error
	field = func(name string, value *yaml.Node) error {
		into := map[string]*string{
			"feerecipient": &c.feeRecipient, "gaslimit": &c.gasLimit, "graffiti": &c.graffiti,
		}[name]
		switch {
		case name == "builder" && value.Kind == yaml.MappingNode:
			return eachField(value, field)
		case into == nil || value.Tag == "!!null":
			return nil
		case value.Kind != yaml.ScalarNode:
			return fmt.Errorf("line %d has more than a single value", value.Line)
		}
		*into = cmp.Or(*into, strings.TrimSpace(value.Value))
		return nil
	}
	err := eachField(entry, field)
	return c, err
}

// eachField visits a mapping, with its names in lower case and without _ or -, since the clients
// spell them differently. What it merges in with << comes last.
func eachField(mapping *yaml.Node, visit func(name string, value *yaml.Node) error) error {
	mapping = cmp.Or(mapping.Alias, mapping)
	if mapping.Kind != yaml.MappingNode && mapping.Tag != "!!null" {
		return fmt.Errorf("line %d is not of the form 'key: value'", mapping.Line)
	}
	var merged []*yaml.Node
	plain := strings.NewReplacer("_", "", "-", "", " ", "")
	for i := 0; i+1 < len(mapping.Content); i += 2 {
		key, value := mapping.Content[i], mapping.Content[i+1]
		switch {
		case key.Tag == "!!merge" && value.Kind == yaml.SequenceNode:
			merged = append(merged, value.Content...)
		case key.Tag == "!!merge":
			merged = append(merged, value)
		default:
			if err := visit(plain.Replace(strings.ToLower(key.Value)), cmp.Or(value.Alias, value)); err != nil {
				return err
			}
		}
	}
	for _, other := range merged {
		if err := eachField(other, visit); err != nil {
			return err
		}
	}
	return nil
}
