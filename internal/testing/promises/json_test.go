package promises

import (
	"encoding/json"
	"go/types"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/internal/testing/release"
	"github.com/alea-dv/dvnode/validator"
)

// These documents are read off their types, which also show the fields that only a fault fills.
func TestPromisedJSON(t *testing.T) {
	packages, surface := load(t, release.WorkingSource(t)), Surface{}
	for _, document := range []struct{ name, pkg, goType string }{
		{"status", "validator/internal/status", "Status"},
		{"bench consensus", "internal/tools/bench", "ConsensusResult"},
		{"bench broadcast", "internal/tools/bench", "BroadcastResult"},
	} {
		pkg := packages[document.pkg]
		if pkg == nil || pkg.Scope().Lookup(document.goType) == nil {
			t.Fatalf("%s.%s has moved; name its new place here", document.pkg, document.goType)
		}
		addFields(surface, document.name+" $", pkg.Scope().Lookup(document.goType).Type())
	}
	surface.Keep(t, "json")
}

func TestPromisedJSONFiles(t *testing.T) {
	dir, surface := createCluster(t), Surface{}
	read := func(name string) []byte {
		text, err := os.ReadFile(filepath.Join(dir, name))
		check(t, err)
		return text
	}
	addSample(t, surface, "cluster.json", read("node0/cluster.json"))
	addSample(t, surface, "deposit-data.json", read("deposit-data.json"))

	signed := filepath.Join(t.TempDir(), "node") // A node that has signed, from the samples of stored formats.
	check(t, os.CopyFS(signed, os.DirFS(filepath.Join(release.WorkingSource(t), "validator/testdata/formats/split"))))
	history, err := validator.ExportSlashing(signed)
	check(t, err)
	addSample(t, surface, "slashing export", history)
	surface.Keep(t, "files")
}

// addFields adds a struct's fields as encoding/json writes them.
func addFields(surface Surface, path string, of types.Type) {
	fields := of.Underlying().(*types.Struct)
	for i := range fields.NumFields() {
		field := fields.Field(i)
		options := strings.Split(reflect.StructTag(fields.Tag(i)).Get("json"), ",")
		name := options[0]
		if _, isStruct := field.Type().Underlying().(*types.Struct); isStruct && field.Embedded() && name == "" {
			addFields(surface, path, field.Type())
			continue
		}
		if !field.Exported() || name == "-" {
			continue
		}
		if name == "" {
			name = field.Name()
		}
		if !slices.Contains(options[1:], "omitempty") && !slices.Contains(options[1:], "omitzero") {
			surface.Add(path+"."+name, "always")
		}
		if slices.Contains(options[1:], "string") {
			surface.Add(path+"."+name, "string")
		} else {
			addType(surface, path+"."+name, field.Type())
		}
	}
}

func addType(surface Surface, path string, of types.Type) {
	if pointer, ok := of.Underlying().(*types.Pointer); ok {
		of = pointer.Elem()
	} else {
		surface.Add(path, "no-pointer") // A pointer would bring null.
	}
	methods := types.NewMethodSet(types.NewPointer(of))
	if methods.Lookup(nil, "MarshalJSON") != nil {
		surface.Add(path, "as="+types.TypeString(types.Unalias(of), (*types.Package).Name))
		return
	}
	if methods.Lookup(nil, "MarshalText") != nil {
		surface.Add(path, "string")
		return
	}
	switch shape := of.Underlying().(type) {
	case *types.Struct:
		surface.Add(path, "object")
		addFields(surface, path, shape)
	case *types.Map:
		surface.Add(path, "object")
		addType(surface, path+".*", shape.Elem())
	case interface{ Elem() types.Type }:
		surface.Add(path, "list")
		addType(surface, path+"[]", shape.Elem())
	case *types.Basic:
		for kind, name := range map[types.BasicInfo]string{
			types.IsBoolean: "boolean", types.IsString: "string", types.IsNumeric: "number", types.IsInteger: "whole",
		} {
			if shape.Info()&kind != 0 {
				surface.Add(path, name)
			}
		}
	}
}

// addSample adds the fields that one document has.
func addSample(t *testing.T, surface Surface, name string, text []byte) {
	t.Helper()
	var add func(path string, value any)
	add = func(path string, value any) {
		switch value := value.(type) {
		case map[string]any:
			surface.Add(path, "object")
			for key, field := range value {
				add(path+"."+key, field)
			}
		case []any:
			surface.Add(path, "list")
			for _, item := range value {
				add(path+"[]", item)
			}
		case string:
			surface.Add(path, "string")
		case float64:
			surface.Add(path, "number")
		case bool:
			surface.Add(path, "boolean")
		}
	}
	var document any
	check(t, json.Unmarshal(text, &document))
	add(name+" $", document)
}
