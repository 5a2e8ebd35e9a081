package gateway

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func TestEveryClaimOnSecurityNamesItsTests(t *testing.T) {
	read := func(path string) string {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		return strings.ReplaceAll(string(text), "\r\n", "\n")
	}
	var tests strings.Builder
	for _, folders := range []string{"*", "*/*", "*/*/*"} {
		paths, _ := filepath.Glob("../" + folders + "/*_test.go")
		for _, path := range paths {
			tests.WriteString(read(path))
		}
	}
	page, _, _ := strings.Cut(read("../docs/security.md"), "## Not guarded")
	page = regexp.MustCompile("(?s:```.*?```)|(?m:^#.*|^\\|.*\n\\|---.*)").ReplaceAllString(page, "")
	for _, claim := range regexp.MustCompile(`\n\n|\n[-|] `).Split(page, -1) {
		named := regexp.MustCompile(`<!-- (.+) -->`).FindStringSubmatch(claim)
		if named == nil {
			same(t, "a claim with no test", strings.TrimSpace(claim), "")
			continue
		}
		for name := range strings.FieldsSeq(named[1]) {
			same(t, "there is a Test"+name, strings.Contains(tests.String(), "func Test"+name+"("), true)
		}
	}
}
