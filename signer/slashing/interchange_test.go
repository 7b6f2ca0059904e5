package slashing

import (
	"encoding/binary"
	"encoding/json"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer/tbls"
)

func TestEIP3076Vectors(t *testing.T) {
	dir := os.Getenv("DVNODE_VECTORS")
	if dir == "" {
		t.Skip("DVNODE_VECTORS is not set")
	}
	paths, _ := filepath.Glob(filepath.Join(dir, "eip3076", "*.json"))
	if len(paths) == 0 {
		t.Fatalf("no cases in %s", dir)
	}
	type attempt struct {
		Key     tbls.PublicKey `json:"pubkey"`
		Slot    userfile.Uint  `json:"slot"`
		Source  userfile.Uint  `json:"source_epoch"`
		Target  userfile.Uint  `json:"target_epoch"`
		Root    phase0.Root    `json:"signing_root"`
		Succeed bool           `json:"should_succeed"`
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			var vector struct {
				Root  phase0.Root `json:"genesis_validators_root"`
				Steps []struct {
					Succeed              bool `json:"should_succeed"`
					Interchange          json.RawMessage
					Blocks, Attestations []attempt
				}
			}
			text, err := userfile.Read(path, 1<<20)
			check(t, err)
			check(t, userfile.Unmarshal(text, &vector))
			db, _ := unbound(t)
			chain := testChain
			chain.GenesisValidatorsRoot = vector.Root
			check(t, db.Bind(chain))
			for _, step := range vector.Steps {
				history, err := ParseInterchange(step.Interchange)
				check(t, err)
				if err := db.Import(history); (err == nil) != step.Succeed {
					t.Fatalf("import: %v", err)
				}
				for i, a := range append(step.Blocks, step.Attestations...) {
					expect(t, db, late, map[bool]string{true: "+", false: "-"}[a.Succeed],
						Intent{a.Key, a.Root, i < len(step.Blocks), phase0.Slot(a.Slot), phase0.Epoch(a.Source),
							phase0.Epoch(a.Target)})
				}
			}
		})
	}
}

func sample() History {
	return History{phase0.Root{0xab}, map[tbls.PublicKey]Watermarks{{0xcd}: {true, 81, true, 9, 10}}}
}

func TestInterchangeAsPeopleSaveIt(t *testing.T) {
	want := sample()
	text := string(want.Interchange())
	wide, _ := binary.Append(nil, binary.BigEndian, utf16.Encode([]rune("\uFEFF"+text)))
	for name, variant := range map[string]string{
		"BOM and CRLF":   "\uFEFF" + strings.ReplaceAll(text, "\n", "\r\n"),
		"UTF-16":         string(wide),
		"capitals":       strings.ToUpper(text),
		"no 0x":          strings.ReplaceAll(text, "0x", ""),
		"bare numbers":   regexp.MustCompile(`"(\d{1,3})"`).ReplaceAllString(text, "$1"),
		"unknown fields": strings.ReplaceAll(text, "{", `{"signing_root": null, "note": [1],`),
	} {
		if got, err := ParseInterchange([]byte(variant)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %+v, %v", name, got, err)
		}
	}
}

func TestInterchangeMayLeaveOutAnEmptyList(t *testing.T) {
	want := History{phase0.Root{1}, map[tbls.PublicKey]Watermarks{alice: {Attested: true, Target: 3}}}
	for _, blocks := range []string{``, `"signed_blocks": null,`} {
		text := strings.Replace(string(want.Interchange()), `"signed_blocks": [],`, blocks, 1)
		if got, err := ParseInterchange([]byte(text)); err != nil || !reflect.DeepEqual(got, want) ||
			strings.Contains(text, "[]") {
			t.Errorf("%s: %+v, %v", text, got, err)
		}
	}
}

func TestInterchangeRefusals(t *testing.T) {
	history := sample()
	for _, c := range [][3]string{
		{`"5"`, `"4"`, "version 4"},
		{`"metadata"`, `"meta"`, "no metadata"},
		{`0xab00`, `0xab`, "not 32 bytes"},
		{`"data"`, `"validators"`, "no data"},
		{`"pubkey"`, `"key"`, "lacks a pubkey"},
		{`0xcd00`, `0xcd`, "96 hexadecimal digits"},
		{`"signed_`, `"signed`, "lacks a list"},
		{`"signed_attestations"`, `"attestations"`, "lacks a list"},
		{`"signed_blocks"`, `"signedBlocks"`, "lacks a list"},
		{`"slot"`, `"height"`, "lacks a slot"},
		{`"10"`, `null`, "target_epoch"},
		{`"81"`, `"-1"`, "whole number"},
		{`"81"`, `"18446744073709551616"`, "whole number"},
		{"]\n}", "", "not valid JSON"},
	} {
		if _, err := ParseInterchange([]byte(strings.ReplaceAll(string(history.Interchange()), c[0],
			c[1]))); err == nil || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("%s: %v", c[1], err)
		}
	}
}

func FuzzParseInterchange(f *testing.F) {
	f.Add(new(sample()).Interchange())
	f.Fuzz(func(t *testing.T, text []byte) {
		if history, err := ParseInterchange(text); err == nil {
			if again, err := ParseInterchange(history.Interchange()); err != nil || !reflect.DeepEqual(again, history) {
				t.Fatalf("%+v came back as %+v: %v", history, again, err)
			}
		}
	})
}
