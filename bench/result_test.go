package main

import (
	"encoding/xml"
	"errors"
	"strings"
	"testing"
)

func postOutcome(ours ...float64) outcome {
	o := outcome{scenario: postScenario(), errors: map[string]error{}}
	o.results = map[string][]result{"nchan-redis, POST": {{perSecond: 1000}}}
	for _, rate := range ours {
		o.results["rejoin, POST"] = append(o.results["rejoin, POST"], result{perSecond: rate})
	}
	return o
}

func TestTargetsAreJudgedOnMedians(t *testing.T) {
	faulty := postOutcome(9000)
	faulty.errors["rejoin, POST"] = errors.New("an event was lost")
	for want, o := range map[string]outcome{
		"| 1.3x | at least 1.25x | met |":        postOutcome(1, 1300, 1400),
		"| 1.2x | at least 1.25x | **missed** |": postOutcome(9000, 1200, 1100),
		"| 1,200 (1,100 to 9,000) |":             postOutcome(9000, 1200, 1100),
		"| - | at least 1.25x | not measured |":  postOutcome(),
		"not measured |\n\n**rejoin, POST fail":  faulty,
	} {
		if got := o.markdown(); !strings.Contains(got, want) {
			t.Errorf("no %q in\n%s", want, got)
		}
		if svg := chart([]outcome{o}); xml.Unmarshal([]byte(svg), new(struct{})) != nil || strings.Contains(svg, "NaN") {
			t.Errorf("bad chart:\n%s", svg)
		}
	}
}

func TestOneFailedReaderInAnyTrialMissesTheTarget(t *testing.T) {
	o := outcome{scenario: stormScenario()}
	o.results = map[string][]result{o.rows[0].label(): {{failures: 0}, {failures: 1}, {failures: 0}}}
	if got := o.targets[0].verdict(o); got != "**missed**" {
		t.Fatalf("verdict %q", got)
	}
}

func TestBadFlagsAreNamed(t *testing.T) {
	for args, want := range map[string]string{
		"-scenarios post,uplod":          `"uplod"`,
		"-systems kafka":                 `"kafka"`,
		"-repeats 0":                     "-repeats",
		"-scenarios disk -systems nginx": "none of those",
		"upload":                         "-scenarios",
	} {
		if _, err := parseFlags(strings.Fields(args)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want it to mention %s", args, err, want)
		}
	}
}
