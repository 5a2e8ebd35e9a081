package streams

import (
	"fmt"
	"hash/crc32"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	blobStream   = "REJOIN_BLOBS"
	jobStream    = "REJOIN_JOBS"
	threadStream = "REJOIN_THREADS"
	indexStream  = "REJOIN_INDEX"
	noticeStream = "REJOIN_NOTICES"

	maxIDBytes = 256
)

func runStream(shard int) string     { return "REJOIN_RUNS_" + strconv.Itoa(shard) }
func segmentStream(shard int) string { return "REJOIN_SEGMENTS_" + strconv.Itoa(shard) }

// ref says where one run's messages live.
type ref struct {
	tenant, id string
	shard      int
	key        string // <tenant>.<run>, escaped
	subject    string // the log
}

func (s *Store) ref(tenant, id string) ref {
	r := ref{tenant: tenant, id: id, key: token(tenant) + "." + token(id)}
	r.shard = int(crc32.ChecksumIEEE([]byte(r.key)) % uint32(s.layout.shards))
	r.subject = r.sharded("run")
	return r
}

func (r ref) sharded(kind string) string {
	return "rejoin." + kind + "." + strconv.Itoa(r.shard) + "." + r.key
}

func (r ref) stream() string          { return runStream(r.shard) }
func (r ref) liveSubject() string     { return r.sharded("live") }
func (r ref) segmentSubject() string  { return r.sharded("segment") }
func (r ref) unsealedSubject() string { return "rejoin.unsealed." + r.key }
func (r ref) blobSubject() string     { return "rejoin.blob." + r.key }
func (r ref) controlSubject() string  { return "rejoin.control." + r.key }

func threadSubject(tenant, thread string) string {
	return "rejoin.thread." + token(tenant) + "." + token(thread)
}

// startedSubject wakes a thread's followers. Nothing stores it.
func startedSubject(tenant, thread string) string {
	return "rejoin.started." + token(tenant) + "." + token(thread)
}

func indexSubject(tenant, ownerToken string) string {
	return "rejoin.index." + token(tenant) + "." + ownerToken
}

func jobSubject(queue, tenant string) string { return "rejoin.job." + queue + "." + token(tenant) }

func queueOf(jobSubject string) string {
	queue, _, _ := strings.Cut(strings.TrimPrefix(jobSubject, "rejoin.job."), ".")
	return queue
}

// token makes any text one subject token, and different texts different ones.
func token(text string) string {
	if text == "" {
		return "%"
	}
	if strings.IndexFunc(text, needsEscape) < 0 {
		return text
	}
	var b []byte
	for _, c := range []byte(text) {
		if needsEscape(rune(c)) {
			b = fmt.Appendf(b, "%%%02X", c)
		} else {
			b = append(b, c)
		}
	}
	return string(b)
}

func needsEscape(c rune) bool {
	plain := c >= 'a' && c <= 'z' || c >= 'A' && c <= 'Z' || c >= '0' && c <= '9' || c == '-' || c == '_'
	return !plain
}

func checkID(what, id string) error {
	switch {
	case id == "":
		return fmt.Errorf("%w: the %s is empty", ErrInvalid, what)
	case len(id) > maxIDBytes:
		return fmt.Errorf("%w: the %s is %d bytes long; the most is %d", ErrInvalid, what, len(id), maxIDBytes)
	case !utf8.ValidString(id):
		return fmt.Errorf("%w: the %s is not UTF-8 text", ErrInvalid, what)
	case strings.ContainsFunc(id, unicode.IsControl):
		return fmt.Errorf("%w: the %s contains a control character", ErrInvalid, what)
	}
	return nil
}
