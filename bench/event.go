package main

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"time"
)

// An event is a fixed-width head, which the checker reads without a JSON
// parser, and a tail shaped like a model's token with its random padding.
const (
	eventSize = 150
	eventHead = `{"run":"0000000","seq":"00000000","us":"000000000000",`

	runAt, runEnd     = 8, 15
	seqAt, seqEnd     = 24, 32
	stampAt, stampEnd = 40, 52

	tailSize  = eventSize - len(eventHead)
	tailCount = 1 << 14
	noiseSize = 32
)

const vocabulary = `the of and to in is that for it as with was on be by at this have from or one had not but what all were
when we there can an your which their said if do will each about how up out them then she many some so these would other
into has more her two like him see time could no make than first been its who now people my made over did down only way
find use may water long little very after words called just where most know function return value request server stream
because however example between through different important following result system question number second problem`

// A script knows the bytes of every event of every run, so that a reader can
// check content as well as order. It also owns the clock that stamps them.
type script struct {
	tails   []byte
	words   []string // the commonest first
	tokens  []string // tailCount words of running text
	letters []byte
	epoch   time.Time
}

func newScript() *script {
	const alphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789"
	words := strings.Fields(vocabulary)
	random := rand.New(rand.NewPCG(1, 1)) //nolint:gosec // The same filler on every run is the point.
	tails := make([]byte, 0, tailCount*tailSize)
	for i := 1; i <= tailCount; i++ {
		tails = fmt.Appendf(tails, `"delta":{"content":" %s"},"logprob":%.6f,"obfuscation":"`,
			words[random.IntN(len(words))], -random.ExpFloat64())
		for len(tails) < i*tailSize-len(`"}`) {
			tails = append(tails, alphabet[random.IntN(len(alphabet))])
		}
		tails = append(tails, `"}`...)
	}
	s := &script{tails: tails, words: words, epoch: time.Now()}
	for len(s.words) < tailCount { // the rarer words are made of halves of the common ones
		first, second := words[random.IntN(len(words))], words[random.IntN(len(words))]
		s.words = append(s.words, first[:len(first)/2+1]+second[len(second)/2:])
	}
	for range tailCount {
		s.tokens = append(s.tokens, s.word(random))
	}
	for range noiseSize * tailCount {
		s.letters = append(s.letters, alphabet[random.IntN(len(alphabet))])
	}
	return s
}

func (s *script) word(random *rand.Rand) string {
	return s.words[int(math.Pow(tailCount, random.Float64()))-1]
}

// noise is up to noiseSize random letters, the same for the same pick.
func (s *script) noise(pick int64, size int) []byte {
	return s.letters[pick%tailCount*noiseSize:][:size]
}

func (s *script) now() time.Duration { return time.Since(s.epoch) }

// tail does not repeat within tailCount events of a run, so compression finds
// only the structure that real tokens share.
func (s *script) tail(run, seq int64) []byte {
	at := int((run*7919+seq)%tailCount) * tailSize
	return s.tails[at : at+tailSize]
}

func (s *script) appendEvent(dst []byte, run, seq int64, stamp time.Duration) []byte {
	dst = append(dst, eventHead...)
	head := dst[len(dst)-len(eventHead):]
	putDigits(head[runAt:runEnd], run)
	putDigits(head[seqAt:seqEnd], seq)
	putDigits(head[stampAt:stampEnd], stamp.Microseconds())
	return append(dst, s.tail(run, seq)...)
}

func putDigits(dst []byte, n int64) {
	for i := len(dst) - 1; n > 0 && i >= 0; i-- {
		dst[i] = "0123456789"[n%10]
		n /= 10
	}
}

// digits returns -1 for anything but decimal digits.
func digits(b []byte) (n int64) {
	for _, c := range b {
		if c < '0' || c > '9' {
			return -1
		}
		n = n*10 + int64(c-'0')
	}
	return n
}

// intact reports whether data is exactly what appendEvent makes for its fields.
func (s *script) intact(data []byte, run, seq int64, stamp time.Duration) bool {
	var want [eventSize]byte
	return bytes.Equal(data, s.appendEvent(want[:0], run, seq, stamp))
}
