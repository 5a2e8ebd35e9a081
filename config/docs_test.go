package config

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
)

func readManual(t *testing.T) string {
	t.Helper()
	page, err := os.ReadFile("../docs/settings.md")
	if err != nil {
		t.Fatal(err)
	}
	return strings.ReplaceAll(string(page), "\r\n", "\n")
}

// manualRow is how docs/settings.md must list a setting.
func manualRow(s setting) string {
	var readers []string
	for i, letter := range []string{"S", "G", "P", "C", "A"} {
		if s.readBy&(1<<i) != 0 {
			readers = append(readers, letter)
		}
	}
	flag, preset, usage := strings.TrimSpace(s.name+" "+s.value.placeholder), "", s.usage
	if s.preset != "" {
		preset = "`" + s.preset + "`"
	}
	if s.value.list {
		usage += " (list)"
	}
	usage = regexp.MustCompile(`--[a-z-]+|nats://\S+PORT`).ReplaceAllString(usage, "`$0`")
	return fmt.Sprintf("| `--%s` | %s | %s | %s |", flag, preset, strings.Join(readers, " "), usage)
}

func TestManualListsEverySettingAndNoOther(t *testing.T) {
	page, table := readManual(t), settings(new(Config))
	for _, s := range table {
		if row := manualRow(s.setting); !strings.Contains(page, "\n"+row+"\n") {
			t.Errorf("docs/settings.md lacks this row under %s:\n%s", s.group, row)
		}
	}
	equal(t, "rows in docs/settings.md", strings.Count(page, "\n| `--"), len(table))
}

func TestManualsExamplesLoad(t *testing.T) {
	examples := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(readManual(t), -1)
	if len(examples) == 0 {
		t.Fatal("docs/settings.md has no YAML example")
	}
	for _, example := range examples {
		c := sources{yaml: example[1], env: []string{"APP_KEY=" + hush, "OPENAI_API_KEY=k"}}.mustLoad(t)
		if len(c.Backends) == 0 {
			t.Errorf("no backend was read from:\n%s", example[1])
		}
	}
}
