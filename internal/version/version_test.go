package version

import (
	"os"
	"regexp"
	"testing"
)

func TestEveryBuildHasANumber(t *testing.T) {
	for module, want := range map[string]string{
		"(devel)":                            Release,
		"v0.3.1":                             "v0.3.1",
		"v0.0.0-20261224180549-0123456789ab": Release + "+0123456789ab",
		"v0.1.1-0.20261224180549-0123456789ab+dirty": Release + "+0123456789ab.dirty",
	} {
		if got := of(module); got != want {
			t.Errorf("%s: got %s, want %s", module, got, want)
		}
	}
}

func TestChangelogBeginsWithTheRelease(t *testing.T) {
	text, err := os.ReadFile("../../CHANGELOG.md")
	if first := regexp.MustCompile(`(?m)^## \S+`).Find(text); err != nil || string(first) != "## "+Release {
		t.Errorf("it begins with %q, %v", first, err)
	}
}
