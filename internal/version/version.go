// Package version says which build of dvnode this is.
package version

import (
	"regexp"
	"runtime/debug"
)

// Release is the version that this source is, or is on its way to. CHANGELOG.md begins with it.
const Release = "v0.2.0"

// pseudoVersion is how the go command ends the version of a commit that has no tag.
var pseudoVersion = regexp.MustCompile(`\d{14}-([0-9a-f]{12})(\+dirty)?$`)

// String returns the tag that was built. For any other commit it returns Release and the commit, as in
// v0.2.0+0123456789ab, and for a build without version control information, Release alone.
func String() string {
	if info, ok := debug.ReadBuildInfo(); ok {
		return of(info.Main.Version)
	}
	return Release
}

func of(module string) string {
	switch parts := pseudoVersion.FindStringSubmatch(module); {
	case module == "" || module == "(devel)":
		return Release
	case parts == nil:
		return module
	case parts[2] != "":
		return Release + "+" + parts[1] + ".dirty"
	default:
		return Release + "+" + parts[1]
	}
}
