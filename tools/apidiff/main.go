// Command apidiff fails if the exported Go API in one folder breaks programs written against that in another.
//
//	apidiff OLD NEW
//
// It is golang.org/x/exp/apidiff, taught that a type which has moved to an internal
// package, and left an alias, is the same type. Its fields and methods are still compared.
package main

import (
	"errors"
	"fmt"
	"go/types"
	"os"
	"slices"
	"strings"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"
)

// expected is the one change that a release may make: it says what the release stores.
const expected = "./streams.FormatVersion: value changed"

func main() {
	if len(os.Args) != 3 {
		fmt.Fprintln(os.Stderr, "usage: apidiff OLD NEW")
		os.Exit(2)
	}
	if err := compare(os.Args[1], os.Args[2]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	fmt.Println("every exported name is kept")
}

func compare(oldDir, newDir string) error {
	before, oldErr := load(oldDir)
	after, newErr := load(newDir)
	breaks := []error{oldErr, newErr}
	if oldErr == nil && newErr == nil {
		for _, change := range apidiff.ModuleChanges(before, after).Changes {
			if !change.Compatible && !strings.HasPrefix(change.Message, expected) {
				breaks = append(breaks, errors.New(change.Message))
			}
		}
	}
	return errors.Join(breaks...)
}

func load(dir string) (*apidiff.Module, error) {
	all, err := packages.Load(&packages.Config{Dir: dir, Mode: packages.NeedName | packages.NeedTypes | packages.NeedImports | packages.NeedModule}, "./...")
	if err != nil || len(all) == 0 {
		return nil, errors.Join(fmt.Errorf("no packages can be read in %s", dir), err)
	}
	module := new(apidiff.Module)
	for _, p := range all {
		if len(p.Errors) > 0 {
			return nil, p.Errors[0]
		}
		if module.Path = p.Module.Path; p.Name != "main" && !internal(p.Types) {
			module.Packages = append(module.Packages, p.Types)
			adoptAliased(p.Types)
		}
	}
	return module, nil
}

func internal(p *types.Package) bool {
	return p != nil && slices.Contains(strings.Split(p.Path(), "/"), "internal")
}

// adoptAliased makes p the home of the internal types that it exports by alias.
func adoptAliased(p *types.Package) {
	for _, name := range p.Scope().Names() {
		alias, isType := p.Scope().Lookup(name).(*types.TypeName)
		if !isType || !alias.Exported() {
			continue
		}
		if named, ok := types.Unalias(alias.Type()).(*types.Named); ok && internal(named.Obj().Pkg()) {
			*named.Obj() = *types.NewTypeName(alias.Pos(), p, name, named)
		}
	}
}
