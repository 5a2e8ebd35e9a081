package main

import (
	"os"
	"strings"
	"testing"
	"testing/fstest"
)

func module(t *testing.T, public, inner string) string {
	dir := t.TempDir()
	err := os.CopyFS(dir, fstest.MapFS{
		"go.mod":                {Data: []byte("module example.test/m\n\ngo 1.26\n")},
		"p/p.go":                {Data: []byte("package p\n" + public)},
		"p/internal/inner/i.go": {Data: []byte("package inner\n" + inner)},
		"q/q.go":                {Data: []byte("package q\nimport \"example.test/m/p\"\nfunc Use(p.T) {}")},
	})
	if err != nil {
		t.Fatal(err)
	}
	return dir
}

func TestAMovedTypeIsComparedFieldByField(t *testing.T) {
	old := module(t, "type T struct{ A int }\nfunc (T) M() {}", "")
	for inner, want := range map[string]string{
		"type T struct{ A, B int }\nfunc (T) M() {}": "",
		"type T struct{ A int }":                     "T.M: removed",
		"type T struct{ A string }\nfunc (T) M() {}": "T.A: changed",
	} {
		err := compare(old, module(t, "import \"example.test/m/p/internal/inner\"\ntype T = inner.T", inner))
		if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v; want %q", inner, err, want)
		}
	}
}
