// Package contract tests what the source as a whole promises: the way that imports run, and the exported names.
package contract

import (
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

const record = "testdata/api.txt"

var add = flag.Bool("add", false, "add new exported names to "+record)

func TestEveryReleasedNameIsStillThere(t *testing.T) {
	t.Parallel()
	text, err := os.ReadFile(record)
	meshtest.Must(t, err)
	recorded, present := slices.Collect(strings.Lines(string(text))), exported(t)
	for _, line := range recorded {
		if !slices.Contains(present, line) {
			t.Errorf("programs rely on this, and it is gone or changed: %s", line)
		}
	}
	for _, line := range present {
		if slices.Contains(recorded, line) {
			continue
		}
		if recorded = append(recorded, line); !*add {
			t.Errorf("to promise this for good, run this test with -add: %s", line)
		}
	}
	if slices.Sort(recorded); *add {
		meshtest.Must(t, os.WriteFile(record, []byte(strings.Join(recorded, "")), 0o600))
	}
}

// exported has a line for each name that another module can use.
func exported(t *testing.T) (lines []string) {
	listing, err := exec.CommandContext(t.Context(), "go", "list", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}",
		module+"protocol/...", module+"localapi/...", module+"sidecar", module+"broker").Output()
	meshtest.Must(t, err)
	files := make(map[string]string)
	for line := range strings.Lines(string(listing)) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		files[path] = file
	}
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(files[path]) })
	for path := range files {
		short, ours := strings.CutPrefix(path, module)
		if !ours || strings.Contains(path, "/internal/") {
			continue
		}
		pkg, err := compiled.Import(path)
		meshtest.Must(t, err)
		for _, name := range pkg.Scope().Names() {
			for _, feature := range features(pkg.Scope().Lookup(name)) {
				lines = append(lines, short+": "+feature+"\n")
			}
		}
	}
	return lines
}

func features(object types.Object) []string {
	if !object.Exported() {
		return nil
	}
	switch object := object.(type) {
	case *types.Const:
		if _, named := object.Type().(*types.Named); named && object.Type().String() != "time.Duration" { // a code, not a limit
			return []string{fmt.Sprint("const ", object.Name(), " ", spell(object.Type()), " = ", object.Val().ExactString())}
		}
		return []string{"const " + object.Name() + " " + spell(object.Type())}
	case *types.Func:
		return []string{"func " + object.Name() + signature(object.Signature())}
	case *types.TypeName:
		return typeFeatures(object)
	}
	return []string{"var " + object.Name() + " " + spell(object.Type())}
}

// typeFeatures gives a struct a line for each field, since more may come, and an interface one for all its methods.
func typeFeatures(object *types.TypeName) (lines []string) {
	name := "type " + object.Name()
	switch shape := object.Type().Underlying().(type) {
	case *types.Struct:
		lines = []string{name + " struct"}
		for i := range shape.NumFields() {
			if field := shape.Field(i); field.Exported() {
				lines = append(lines, strings.TrimSpace(fmt.Sprint(name, " struct, ", field.Name(), " ", spell(field.Type()), " ", shape.Tag(i))))
			}
		}
	case *types.Interface:
		var methods []string
		for method := range shape.Methods() {
			methods = append(methods, method.Name()+signature(method.Signature()))
		}
		return []string{name + " interface { " + strings.Join(methods, "; ") + " }"}
	default:
		lines = []string{name + " " + spell(shape)}
	}
	for selected := range types.NewMethodSet(types.NewPointer(object.Type())).Methods() {
		if method := selected.Obj().(*types.Func); method.Exported() {
			lines = append(lines, "method ("+spell(method.Signature().Recv().Type())+") "+object.Name()+"."+method.Name()+signature(method.Signature()))
		}
	}
	return lines
}

func spell(t types.Type) string {
	if function, is := t.(*types.Signature); is {
		return "func" + signature(function)
	}
	return types.TypeString(t, (*types.Package).Name)
}

// signature leaves out the names of parameters, which may change.
func signature(s *types.Signature) (text string) {
	list := func(tuple *types.Tuple) string {
		var parts []string
		for v := range tuple.Variables() {
			parts = append(parts, spell(v.Type()))
		}
		return strings.Join(parts, ", ")
	}
	for param := range s.TypeParams().TypeParams() {
		text += "[" + spell(param.Constraint()) + "]"
	}
	if text += "(" + list(s.Params()); s.Variadic() {
		text += " ..."
	}
	if s.Results().Len() == 0 {
		return text + ")"
	}
	return text + ") (" + list(s.Results()) + ")"
}
