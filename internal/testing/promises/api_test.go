package promises

import (
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"path"
	"slices"
	"strings"
	"testing"

	"golang.org/x/exp/apidiff"

	"github.com/alea-dv/dvnode/internal/testing/release"
)

const (
	module = "github.com/alea-dv/dvnode/"
	// exportedMark makes a qualified name, such as alea.Config, an exported one.
	exportedMark = "API "
)

// Each release kept the API of the one before it, so the last stands for all.
func TestPromisedGoAPI(t *testing.T) {
	released, working := load(t, release.Source(t)), load(t, release.WorkingSource(t))
	for _, change := range apidiff.Changes(flatten(released), flatten(working)).Changes {
		if !change.Compatible {
			t.Errorf("since release %.7s, %s", release.Last(), strings.ReplaceAll(change.Message, exportedMark, ""))
		}
	}
}

// load returns the module's packages that dvnode or its users can import, by their paths in it.
func load(t *testing.T, source string) map[string]*types.Package {
	t.Helper()
	args := []string{"list", "-buildvcs=false", "-deps", "-export", "-f", "{{.ImportPath}} {{.Export}}"}
	for pkg := range strings.FieldsSeq(string(release.Go(t, source, "list", "-buildvcs=false", "./..."))) {
		if !isInternal(pkg) {
			args = append(args, pkg)
		}
	}
	exports := map[string]string{}
	for line := range strings.Lines(string(release.Go(t, source, args...))) {
		pkg, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exports[pkg] = file
	}
	imports := importer.ForCompiler(token.NewFileSet(), "gc", func(pkg string) (io.ReadCloser, error) {
		return os.Open(exports[pkg])
	})
	packages := map[string]*types.Package{}
	for pkg := range exports {
		if inside, ours := strings.CutPrefix(pkg, module); ours {
			var err error
			packages[inside], err = imports.Import(pkg)
			check(t, err)
		}
	}
	return packages
}

func isInternal(pkg string) bool { return slices.Contains(strings.Split(pkg, "/"), "internal") }

// flatten moves a module's types and exported names into one package. apidiff follows a type only
// within a package: it would refuse one that moved to another and left an alias, and would not look
// into an internal type that a public name exposes.
func flatten(packages map[string]*types.Package) *types.Package {
	flat := types.NewPackage(module, "dvnode")
	for inside, pkg := range packages {
		public := !isInternal(inside) && pkg.Name() != "main"
		for _, name := range pkg.Scope().Names() {
			object := pkg.Scope().Lookup(name)
			if public && object.Exported() {
				flat.Scope().Insert(declare(flat, exportedMark+inside+"."+name, object))
			}
			if defined, ok := object.(*types.TypeName); ok && !defined.IsAlias() {
				// In place, since other types point to it. The new name is unexported, and so free to change.
				*defined = *types.NewTypeName(token.NoPos, flat, path.Base(inside)+"."+name, defined.Type())
			}
		}
	}
	return flat
}

// declare returns an object's like under another name. That of a type is an alias.
func declare(pkg *types.Package, name string, object types.Object) types.Object {
	switch object := object.(type) {
	case *types.Const:
		return types.NewConst(token.NoPos, pkg, name, object.Type(), object.Val())
	case *types.Func:
		return types.NewFunc(token.NoPos, pkg, name, object.Signature())
	case *types.Var:
		return types.NewVar(token.NoPos, pkg, name, object.Type())
	default:
		return types.NewTypeName(token.NoPos, pkg, name, object.Type())
	}
}
