package format

import (
	"fmt"
	"hash/crc32"
	"net/url"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// The streams, and the subjects that have no variable part.
const (
	StreamPrefix  = "REJOIN_"
	ArchivePrefix = "REJOIN_ARCHIVE_"

	BlobStream   = "REJOIN_BLOBS"
	JobStream    = "REJOIN_JOBS"
	ThreadStream = "REJOIN_THREADS"
	IndexStream  = "REJOIN_INDEX"
	NoticeStream = "REJOIN_NOTICES"

	NoticeSubject    = "rejoin.notice"
	ProducersSubject = "rejoin.producers"
	GatewaysSubject  = "rejoin.gateways"
	// FormerProducers is a roll call that only producers of format 1 answer.
	FormerProducers = "format 1?"
	// FormerGateways is a subject that only gateways of format 1 listen on.
	FormerGateways = "rejoin.sweep"

	maxIDBytes = 256
)

func RunStream(shard int) string     { return "REJOIN_RUNS_" + strconv.Itoa(shard) }
func SegmentStream(shard int) string { return "REJOIN_SEGMENTS_" + strconv.Itoa(shard) }
func ArchiveStream(shard int) string { return ArchivePrefix + strconv.Itoa(shard) }

// Ref says where one run's messages live.
type Ref struct {
	Tenant, ID string
	Shard      int
	Key        string // <tenant>.<run>, escaped
	Subject    string // the log
	stream     string
}

func NewRef(shards int, tenant, id string) Ref {
	r := Ref{Tenant: tenant, ID: id, Key: Token(tenant) + "." + Token(id)}
	r.Shard = int(crc32.ChecksumIEEE([]byte(r.Key)) % uint32(shards))
	r.Subject, r.stream = r.sharded("run"), RunStream(r.Shard)
	return r
}

// RefOf undoes [Ref.Subject].
func RefOf(shards int, subject string) (r Ref, ok bool) {
	tokens := strings.Split(subject, ".")
	if len(tokens) != 5 {
		return r, false
	}
	tenant, _ := url.PathUnescape(tokens[3]) // the token of empty text is malformed, and so gives that
	id, _ := url.PathUnescape(tokens[4])
	r = NewRef(shards, tenant, id)
	return r, r.Subject == subject
}

func (r Ref) sharded(kind string) string {
	return "rejoin." + kind + "." + strconv.Itoa(r.Shard) + "." + r.Key
}

func (r Ref) Stream() string         { return r.stream }
func (r Ref) LiveSubject() string    { return r.sharded("live") }
func (r Ref) SegmentSubject() string { return r.sharded("segment") }
func (r Ref) ArchiveSubject() string { return r.sharded("archive") }
func (r Ref) PackSubject() string    { return "rejoin.pack." + r.Key }
func (r Ref) BlobSubject() string    { return "rejoin.blob." + r.Key }
func (r Ref) ControlSubject() string { return "rejoin.control." + r.Key }

// The readers of a run that may not go unread answer on ReadersSubject, and tell of their comings and goings on ReadSubject.
func (r Ref) ReadersSubject() string { return "rejoin.readers." + r.Key }
func (r Ref) ReadSubject() string    { return "rejoin.read." + r.Key }

func ThreadSubject(tenant, thread string) string {
	return "rejoin.thread." + Token(tenant) + "." + Token(thread)
}

// StartedSubject wakes a thread's followers. Nothing stores it.
func StartedSubject(tenant, thread string) string {
	return "rejoin.started." + Token(tenant) + "." + Token(thread)
}

func IndexSubject(tenant, ownerToken string) string {
	return "rejoin.index." + Token(tenant) + "." + ownerToken
}

func JobSubject(queue, tenant string) string { return "rejoin.job." + queue + "." + Token(tenant) }

func QueueOf(jobSubject string) string {
	queue, _, _ := strings.Cut(strings.TrimPrefix(jobSubject, "rejoin.job."), ".")
	return queue
}

// TenantOf undoes [JobSubject].
func TenantOf(jobSubject string) string {
	tenant, _ := url.PathUnescape(jobSubject[strings.LastIndexByte(jobSubject, '.')+1:])
	return tenant
}

// Token makes any text one subject token, and different texts different ones.
func Token(text string) string {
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

func CheckID(what, id string) error {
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

func (r Ref) NotFound() error {
	return fmt.Errorf("%w: there is no run %q; check the id, or it may have expired or been deleted", ErrNotFound, r.ID)
}
