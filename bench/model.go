package main

import (
	"fmt"
	"io"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

// tokenGap is 50 tokens a second.
const tokenGap = 20 * time.Millisecond

// An answer is what the backend streams, in OpenAI's form, and when it sent each chunk.
type answer struct {
	script *script
	run    int64
	gap    time.Duration
	sent   []atomic.Int64
}

// appendChunk appends some 300 bytes, with the random padding that hides a token's length.
func (a *answer) appendChunk(dst []byte, n int) []byte {
	dst = append(append(dst, `{"id":"chatcmpl-`...), a.script.noise(a.run, 29)...)
	dst = strconv.AppendInt(append(dst, `","object":"chat.completion.chunk","created":`...), 1797700000+a.run, 10)
	dst = append(dst, `,"model":"gpt-4o-2024-08-06","service_tier":"default","system_fingerprint":"fp_5c1a9e07b3","choices":[{"index":0,"delta":{"content":" `...)
	pick := a.run*7919 + int64(n)
	word, finish := a.script.tokens[pick%tailCount], "null"
	if n == len(a.sent)-1 {
		finish = `"stop"`
	}
	dst = append(append(append(dst, word...), `"},"logprobs":null,"finish_reason":`...), finish...)
	return append(append(append(dst, `}],"obfuscation":"`...), a.script.noise(pick, (15-len(word))&15)...), `"}`...)
}

// stream writes the head with the first chunk, at once: the model's own time is left out.
func (a *answer) stream(socket io.Writer) error {
	out, event, due := []byte(streamHead), []byte(nil), a.script.now()
	for n := range a.sent {
		event = append(a.appendChunk(append(event[:0], "data: "...), n), "\n\n"...)
		last := n == len(a.sent)-1
		if last {
			event = append(event, "data: [DONE]\n\n"...)
		}
		out = append(append(append(strconv.AppendInt(out, int64(len(event)), 16), "\r\n"...), event...), "\r\n"...)
		if last {
			out = append(out, lastChunk...)
		}
		time.Sleep(due - a.script.now())
		a.sent[n].Store(int64(a.script.now()))
		if _, err := socket.Write(out); err != nil {
			return err
		}
		out, due = out[:0], due+a.gap
	}
	return nil
}

// history is a chat request of about size bytes. Its words follow Zipf's law, so it compresses about as prose does.
func (s *script) history(size int) []byte {
	random := rand.New(rand.NewPCG(2, uint64(size))) //nolint:gosec // The same filler on every run is the point.
	body := []byte(`{"model":"gpt-4o","messages":[`)
	for turn := 0; len(body) < size; turn++ {
		var text strings.Builder
		for text.Len() < min(200+1400*(turn%2), size) {
			text.WriteString(s.word(random) + " ")
		}
		body = fmt.Appendf(body, `{"role":%q,"content":"%s\n"},`, [...]string{"user", "assistant"}[turn%2], &text)
	}
	return append(body[:len(body)-1], `],"stream":true}`...)
}
