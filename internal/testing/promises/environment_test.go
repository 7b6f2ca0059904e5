package promises

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/internal/testing/release"
)

// The variables that stand for flags are checked with those, in cmd/dvnode.
func TestPromisedEnvironment(t *testing.T) {
	const ourFiles = `{{if and .Module .Module.Main}}{{range .GoFiles}}{{$.Dir}}/{{.}}{{"\n"}}{{end}}{{end}}`
	files := release.Go(t, release.WorkingSource(t), "list", "-buildvcs=false", "-deps", "-f", ourFiles, "./cmd/dvnode")
	reading, surface := regexp.MustCompile(`os\.(?:Getenv|LookupEnv)\("(\w+)"\)`), Surface{}
	for file := range strings.Lines(string(files)) {
		source, err := os.ReadFile(strings.TrimSpace(file))
		check(t, err)
		for _, match := range reading.FindAllSubmatch(source, -1) {
			surface.Add(string(match[1]))
		}
	}
	surface.Keep(t, "environment")
}
