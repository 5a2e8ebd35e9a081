package main

import (
	"fmt"
	"html"
	"math"
	"strings"
)

const chartStyle = `text{font:13px system-ui,sans-serif;fill:#1f2328}.title{font-weight:600;font-size:14px}
.unit{font-weight:400;fill:#59636e}.page{fill:#fff}.ours{fill:#0969da}.peer{fill:#8c959f}
@media(prefers-color-scheme:dark){text{fill:#e6edf3}.unit{fill:#9198a1}.page{fill:#0d1117}.ours{fill:#4493f8}.peer{fill:#656c76}}`

// chart draws each scenario's first column as bars from zero. If any scenario
// has a peer to compare with, it draws only those.
func chart(outcomes []outcome) string {
	const width, labels, bars, line = 820, 290, 440, 22
	var compared []outcome
	for _, o := range outcomes {
		if len(o.rows) > 0 && !isRejoin(o.rows[len(o.rows)-1].system) {
			compared = append(compared, o)
		}
	}
	if len(compared) > 0 {
		outcomes = compared
	}
	var body []byte
	y := 0
	for _, o := range outcomes {
		m, better := o.columns[0], "lower"
		if m == perSecond || m == runsDone {
			better = "higher"
		}
		y += line + 12
		body = fmt.Appendf(body, `<text x="16" y="%d" class="title">%s <tspan class="unit">(%s; %s is better)</tspan></text>`+"\n",
			y, html.EscapeString(o.title), html.EscapeString(string(m)), better)
		longest := math.SmallestNonzeroFloat64
		for _, r := range o.rows {
			if value := o.value(cell{r.label(), m}); drawable(value) {
				longest = max(longest, value)
			}
		}
		for _, r := range o.rows {
			value, length, class := o.value(cell{r.label(), m}), 0.0, "peer"
			if drawable(value) {
				length = max(value/longest*bars, 1)
			}
			if isRejoin(r.system) {
				class = "ours"
			}
			y += line
			body = fmt.Appendf(body, `<text x="%d" y="%d" text-anchor="end">%s</text>`+
				`<rect x="%d" y="%d" width="%.1f" height="15" rx="2" class="%s"/><text x="%.1f" y="%d">%s</text>`+"\n",
				labels-8, y, html.EscapeString(r.label()), labels, y-12, length, class, labels+length+6, y, figure(value))
		}
	}
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" role="img">`+
		"\n<title>rejoin benchmarks</title>\n<style>%s</style>\n"+`<rect width="100%%" height="100%%" class="page"/>`+"\n%s</svg>\n",
		width, y+line, chartStyle, body)
}

func isRejoin(system string) bool { return strings.HasPrefix(system, rejoin) }

func drawable(value float64) bool { return value > 0 && !math.IsInf(value, 0) }
