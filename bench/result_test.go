package main

import (
	"encoding/xml"
	"errors"
	"slices"
	"strings"
	"testing"
)

func named(name string) scenario {
	return scenarios()[slices.IndexFunc(scenarios(), func(s scenario) bool { return s.name == name })]
}

func postOutcome(ours ...float64) outcome {
	o := outcome{scenario: named("post"), errors: map[string]error{}}
	o.results = map[string][]result{"nchan-redis, POST": {{perSecond: 1000}}}
	for _, rate := range ours {
		o.results["rejoin, POST"] = append(o.results["rejoin, POST"], result{perSecond: rate})
	}
	return o
}

func TestTablesShowMediansAndNoFigureOfAFaultyRow(t *testing.T) {
	faulty := postOutcome(9000)
	faulty.errors["rejoin, POST"] = errors.New("an event was lost")
	for want, o := range map[string]outcome{
		"| 1,200 (1,100 to 9,000) |": postOutcome(9000, 1200, 1100),
		"| rejoin, POST | - | - | - |\n| nchan-redis, POST | 1,000 | - | - |\n\n**rejoin, POST fail": faulty,
	} {
		if got := o.markdown(); !strings.Contains(got, want) {
			t.Errorf("no %q in\n%s", want, got)
		}
		if svg := chart([]outcome{o}); xml.Unmarshal([]byte(svg), new(struct{})) != nil || strings.Contains(svg, "NaN") {
			t.Errorf("bad chart:\n%s", svg)
		}
	}
}

func TestOneFailedReaderInAnyTrialShows(t *testing.T) {
	o := outcome{scenario: named("storm")}
	o.results = map[string][]result{o.rows[0].label(): {{failures: 0}, {failures: 1}, {failures: 0}}}
	if got := o.value(cell{o.rows[0].label(), failures}); got != 1 {
		t.Fatalf("got %v", got)
	}
}

func TestABaselineTakesTurnsWithEachRowOfRejoin(t *testing.T) {
	b, err := parseFlags(strings.Fields("-scenarios post -baseline old"))
	if rows := b.selected[0].rows; err != nil || len(rows) != 3 || rows[0].baseline || rows[1].label() != "baseline rejoin, POST" {
		t.Fatalf("got %v, %v", rows, err)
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

func TestRowsThatPassTakeTurnsUntilEachIsDone(t *testing.T) {
	var order string
	inTurns([]row{{variant: "abc"}, {variant: ""}, {variant: "12"}}, func(r row, pass func()) {
		for _, step := range r.variant {
			order += string(step)
			pass()
		}
		order += "."
	})
	if order != "a.1b2c.." {
		t.Errorf("the steps came in the order %q", order)
	}
}
