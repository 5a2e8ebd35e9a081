package config

import (
	"fmt"
	"strings"
)

// suggest says what to write in place of an unknown name.
func suggest(unknown string, known []string) string {
	best, fewest := "", 3
	for _, name := range known {
		if n := edits(letters(unknown), letters(name)); n < fewest {
			best, fewest = name, n
		}
	}
	if best == "" {
		return "docs/settings.md lists them all"
	}
	return fmt.Sprintf("did you mean %s?", best)
}

// letters makes max_runs, maxRuns and max-runs alike.
func letters(name string) string {
	return strings.NewReplacer("-", "", "_", "", " ", "").Replace(strings.ToLower(name))
}

// edits is the Levenshtein distance.
func edits(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
