package wire

import (
	"cmp"
	"fmt"
)

const (
	// detectionWindow is how many leading events may reveal a dialect that the request did not.
	// The first is not always enough: many backends open with a bare {"type":"start"}.
	detectionWindow = 4
	// maxParts bounds the choices or candidates of one answer that are told apart.
	maxParts = 1024
)

// Stage is how far an answer has come.
type Stage int

// The stages of an answer.
const (
	// Open means that more is owed.
	Open Stage = iota
	// Whole means that the answer could end here, though more may come.
	Whole
	// Failing means that the backend has reported an error which its dialect makes final.
	// It may have a little more to say, such as an end marker.
	Failing
	// Over means that the dialect's last word has come.
	Over
)

// answer is what the events so far say.
type answer struct {
	Expectation
	stage   Stage
	events  int    // before this one
	failure string // the first that the backend reported
	// told says that the dialect's clients need nothing from us to learn how the answer ended.
	told bool
	// resumable says that the backend has given an id to resume from.
	resumable bool

	parts    map[int]bool // true once finished
	finished int
}

// fail notes a failure that is reported in a form which the dialect's clients may pass over.
func (a *answer) fail(message string) { a.failure = cmp.Or(a.failure, message) }

// tell notes a failure that is reported in the dialect's own error frame.
func (a *answer) tell(message string) {
	a.fail(message)
	a.told = true
}

// tellFinal is tell for a dialect whose answers cannot go on after an error.
func (a *answer) tellFinal(message string) {
	a.tell(message)
	a.stage = Failing
}

// wholeIf moves between Open and Whole.
func (a *answer) wholeIf(whole bool) {
	if a.stage > Whole {
		return
	}
	if a.stage = Open; whole {
		a.stage = Whole
	}
}

// part notes one of the parts that an answer has side by side. It is whole when all have finished.
func (a *answer) part(index int, finished bool) {
	if a.parts == nil {
		a.parts = map[int]bool{}
	}
	if index = min(max(index, 0), maxParts); !a.parts[index] {
		if a.parts[index] = finished; finished {
			a.finished++
		}
	}
	a.wholeIf(a.finished >= max(len(a.parts), a.Choices))
}

// judge finds a reply's dialect from its events, and follows the answer in them.
type judge struct {
	answer
	found  rules // nil until the dialect is known
	plain  rules // for events of no known dialect
	window int
	tally  *Message // if set, it skims the events for their counts of tokens
}

// current are the rules that hold for now. Before the first event, the request is all the evidence.
func (j *judge) current() rules {
	if expected := j.rules(); j.found == nil && j.events == 0 && expected != nil {
		return expected
	}
	return cmp.Or(j.found, j.plain)
}

func (j *judge) see(e Event) {
	if j.found == nil {
		if isKeepAlive(e) {
			return
		}
		j.found = j.detect(e)
	}
	if j.stage == Over {
		return
	}
	if e.Name == "error" {
		j.fail(errorMessage(e.Data))
	}
	if j.tally != nil && mayCount(e.Data) {
		cmp.Or(j.found, j.rules(), j.plain).assemble(e, j.tally)
		j.tally.delta = nil
	}
	cmp.Or(j.found, j.plain).judge(e, &j.answer)
	j.events++
}

func (j *judge) detect(e Event) rules {
	expected := j.rules()
	if expected != nil && expected.recognise(e, true) {
		return expected
	}
	if j.events < j.window {
		for _, r := range dialects {
			if r.recognise(e, false) {
				return r
			}
		}
	}
	if expected != nil && j.events == 0 && (e.Name == "error" || isAPIError(e.Data)) {
		return expected
	}
	return nil
}

// isKeepAlive matches events that say nothing, in any dialect.
func isKeepAlive(e Event) bool {
	for _, word := range [...]string{e.Name, string(stringField(e.Data, "type"))} {
		switch word {
		case "ping", "keepalive", "keep-alive", "keep_alive", "heartbeat":
			return true
		}
	}
	return e.Name == "" && (isBlank(e.Data) || string(e.Data) == "{}")
}

// verdict is how the reply ended: nil, a *BackendError or ErrTruncated. cut is what stopped it short, if anything did.
func (j *judge) verdict(cut error) error {
	marker := j.current().traits().endMarker
	whole := j.stage == Over || cut == nil && (j.stage >= Whole || marker == "")
	switch {
	case j.failure != "":
		return &BackendError{Message: j.failure, Told: j.told || whole}
	case whole:
		return nil
	case cut != nil:
		return cut
	}
	err := fmt.Errorf("%w before its end marker, %s", ErrTruncated, marker)
	if j.resumable && j.OwnIDs {
		return fmt.Errorf("%w; %w", err, ErrResumable)
	}
	return err
}
