package keyfolder

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer/keystore"
)

// maxJSONSize is that of the largest wallet. A history, which may be larger, is known by its start.
const maxJSONSize = 128 << 20

var (
	keystoreName    = regexp.MustCompile(`^(voting-)?keystore|^(0x)?[0-9a-f]{96}\.json$`)
	historyName     = regexp.MustCompile(`slashing|protection|interchange|history`)
	definitionsName = regexp.MustCompile(`^validator_definitions\.ya?ml(\.txt)?$`)
	withdrawalPath  = regexp.MustCompile(`^m/12381/3600/\d+/0$`)

	// These are for a file's start, in lower case.
	historyText = regexp.MustCompile(
		`"(interchange_format_version|signed_blocks|signed_attestations)"\s*:|(?m)(^|\r)\s*lastsigned\w+\s*:`)
	proposerConfigText = regexp.MustCompile(`(?m)(^\s*|["'{])(proposer|default)_config["']?\s*:`)
	feeRecipientText   = regexp.MustCompile(`[fF]ee[-_ ]?[rR]ecipient`)
)

// scanFile finds out what a file is. Its content decides, and its name only says what a damaged one was.
func (f *Folder) scanFile(path string) error {
	name := strings.ToLower(filepath.Base(path))
	switch {
	case definitionsName.MatchString(name):
		return f.readLighthouse(path)
	case strings.HasSuffix(name, ".json.lock"):
		f.note("%s suggests that a validator client is running with these keys; "+
			"stop it for good before the cluster starts", path)
	case name == "withdrawal-keystore.json":
		f.note("passed over %s, which is a withdrawal key", path)
	case name == "remote_keystore.json":
		f.note(remoteNote, path)
	case name == "local_keystores.cache":
		f.note("passed over %s, which is Lodestar's copy of its keys", path)
	case name == "validator.db":
		f.note("passed over %s, which is Prysm's database; export its slashing history, and check that no "+
			"fee recipient was set through its keymanager API", path)
	default:
		return f.scanContent(path, name)
	}
	return nil
}

func (f *Folder) scanContent(path, name string) error {
	namedJSON := strings.HasSuffix(name, ".json") && !strings.HasPrefix(name, ".")
	start, err := readStart(path)
	isObject := bytes.HasPrefix(bytes.TrimSpace(start), []byte("{"))
	switch {
	case err != nil && namedJSON:
		return cannotScan(err)
	case err != nil:
		f.note("passed over a file: %s", err.Error())
	case isObject && bytes.Contains(start, []byte(`"crypto"`)):
		return f.scanJSON(path, namedJSON && namedKeystore(path, name), false)
	case historyText.Match(start):
		f.Histories = append(f.Histories, path)
	case proposerConfigText.Match(start), isObject && keymanagerText.Match(start):
		return f.readProposerConfig(path)
	case isObject && lodestarText.Match(start) && namedAfterKey(path):
		return f.readLodestar(path)
	case namedJSON && name != nimbusGasLimit:
		return f.scanJSON(path, namedKeystore(path, name), historyName.MatchString(name))
	default:
		f.passOver(path, start)
	}
	return nil
}

func (f *Folder) passOver(path string, text []byte) {
	if !feeRecipientText.Match(text) {
		f.others = append(f.others, path)
		return
	}
	f.note("passed over %s, which speaks of a fee recipient in a form that dvnode does not read; "+
		"check that --fee-recipient is what you want", path)
}

func namedKeystore(path, name string) bool {
	return keystoreName.MatchString(name) || isFile(beside(path))
}

// readStart returns a file's first few kilobytes, in lower case.
func readStart(path string) ([]byte, error) {
	file, err := userfile.Open(path, math.MaxInt64)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text := userfile.Text(file)
	start, _ := text.Peek(text.Size())
	return bytes.ToLower(start), nil
}

func cannotScan(err error) error {
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w; run as the user that owns the keys", err)
	}
	return fmt.Errorf("%w, or move it away", err)
}

// kind holds the fields that tell one sort of JSON file from another.
type kind struct {
	Format   string        `json:"format"`
	Crypto   *struct{}     `json:"crypto"`
	Version  userfile.Uint `json:"version"`
	URL      string        `json:"url"`
	Path     string        `json:"path"`
	Metadata struct {
		Root string `json:"genesis_validators_root"`
	} `json:"metadata"`
}

func (f *Folder) scanJSON(path string, namedKeystore, namedHistory bool) error {
	var limit int64 = maxJSONSize
	if keystoreName.MatchString(strings.ToLower(filepath.Base(path))) {
		limit = keystore.MaxFileSize
	}
	text, err := userfile.Read(path, limit)
	if err != nil {
		return cannotScan(err)
	}
	var k kind
	switch err := userfile.Unmarshal(text, &k); {
	case err == nil && k.Metadata.Root != "", err != nil && namedHistory && !namedKeystore:
		f.Histories = append(f.Histories, path) // Reading it says what is wrong with a damaged one.
	case k.Format == "dvnode-cluster":
		return fmt.Errorf("%s holds the shares of a dvnode cluster, which are not whole keys; "+
			"use 'dvnode reshare' or 'dvnode combine', or name another folder", filepath.Dir(path))
	case err == nil && k.Crypto == nil && k.URL != "":
		f.note(remoteNote, path)
	case err == nil && withdrawalPath.MatchString(k.Path):
		f.note("passed over %s, which is a withdrawal key", path)
	case err == nil && k.Crypto != nil && k.Version != 4 && !namedKeystore:
		f.note("passed over %s, which is a wallet or another kind of key", path)
	case namedKeystore || k.Crypto != nil || bytes.Contains(text, []byte(`"crypto"`)):
		return f.addKeystore(path)
	default:
		f.passOver(path, text)
	}
	return nil
}
