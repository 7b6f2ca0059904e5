package e2e

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func TestManualNamesOnlyTestsThatExist(t *testing.T) {
	declaration := regexp.MustCompile(`(?m)^func ((?:Test|Fuzz)\w+)`)
	mention := regexp.MustCompile(`\b((?:Test|Fuzz)[A-Z]\w+)`)
	declared, mentioned := map[string]string{}, map[string]string{}
	check(t, filepath.WalkDir("../../..", func(path string, _ fs.DirEntry, err error) error {
		pattern, found := declaration, declared
		if strings.HasSuffix(path, ".md") {
			pattern, found = mention, mentioned
		} else if !strings.HasSuffix(path, "_test.go") {
			return err
		}
		text, err := os.ReadFile(path)
		for _, match := range pattern.FindAllSubmatch(text, -1) {
			found[string(match[1])] = path
		}
		return err
	}))
	if len(mentioned) == 0 {
		t.Fatal("the manual was not found")
	}
	for name, page := range mentioned {
		if declared[name] == "" {
			t.Errorf("%s names %s, which does not exist", page, name)
		}
	}
}
