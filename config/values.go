package config

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

const manyAsYouLike = math.MaxInt32

// value turns text into one field of a Config. Errors from set say what is
// wanted and never quote the text; assign adds it where that is safe.
type value struct {
	placeholder string
	list        bool // set is called once for each item
	secret      bool
	set         func(string) error
}

func (v value) assign(origin, input string) error {
	input = strings.TrimSpace(input)
	err := v.set(input)
	switch {
	case err == nil:
		return nil
	case v.secret:
		return fmt.Errorf("%s: %w", origin, err)
	default:
		return fmt.Errorf("%s: bad value %.80q: %w", origin, input, err)
	}
}

func secret(v value) value {
	v.secret = true
	return v
}

func parsed[T any](field *T, placeholder string, parse func(string) (T, error)) value {
	return value{placeholder: placeholder, set: func(s string) (err error) {
		*field, err = parse(s)
		return err
	}}
}

func text(field *string, placeholder string) value {
	return checked(field, placeholder, func(string) error { return nil })
}

func checked(field *string, placeholder string, check func(string) error) value {
	return parsed(field, placeholder, func(s string) (string, error) { return s, check(s) })
}

// path catches a key pasted where its path belongs, which a later "no such
// file" error would print.
func path(field *string) value {
	return secret(checked(field, "FILE", func(s string) error {
		if strings.Contains(s, "-----BEGIN") {
			return errors.New("want the path of a file, not its contents")
		}
		return nil
	}))
}

func list(field *[]string, placeholder string, check func(string) error) value {
	return value{placeholder: placeholder, list: true, set: func(s string) error {
		*field = append(*field, s)
		if check == nil {
			return nil
		}
		return check(s)
	}}
}

func toggle(field *bool) value {
	return parsed(field, "", func(s string) (bool, error) {
		switch strings.ToLower(s) {
		case "true", "yes", "on", "1":
			return true, nil
		case "false", "no", "off", "0":
			return false, nil
		}
		return false, errors.New("want true or false")
	})
}

func count(field *int, least, most int) value {
	return parsed(field, "N", func(s string) (int, error) {
		n, err := strconv.Atoi(s)
		if err != nil || n < least || n > most {
			return 0, fmt.Errorf("want a whole number from %d to %d, in digits only", least, most)
		}
		return n, nil
	})
}

func rate(field *float64) value {
	return parsed(field, "RATE", func(s string) (float64, error) {
		n, err := strconv.ParseFloat(s, 64)
		if err != nil || math.IsNaN(n) || math.IsInf(n, 0) || n < 0 {
			return 0, errors.New("want a number such as 20 or 0.5")
		}
		return n, nil
	})
}

func size(field *int64) value {
	return parsed(field, "SIZE", func(s string) (int64, error) {
		// humanize alone would read "1,5GB" as 15 GB and "1.024" as one byte.
		n, err := humanize.ParseBytes(s)
		ambiguous := strings.Contains(s, ",") || strings.Contains(s, ".") && !strings.ContainsAny(strings.ToLower(s), "kmgt")
		if err != nil || ambiguous || n == 0 || n > 1<<60 {
			return 0, errors.New("want a size above zero, such as 512KiB, 8MiB or 1.5GB")
		}
		return int64(n), nil
	})
}

func duration(field *time.Duration) value {
	return parsed(field, "DURATION", parsePositiveDuration)
}

func durationOrZero(field *time.Duration) value {
	return parsed(field, "DURATION", parseDuration)
}

func syncInterval(field *time.Duration) value {
	return parsed(field, "DURATION", func(s string) (time.Duration, error) {
		if strings.EqualFold(s, "always") {
			return 0, nil
		}
		d, err := parsePositiveDuration(s)
		if err != nil {
			return 0, errors.New("want always, or a duration such as 1s")
		}
		return d, nil
	})
}

func parsePositiveDuration(s string) (time.Duration, error) {
	d, err := parseDuration(s)
	if err == nil && d < time.Millisecond {
		return 0, errors.New("want a duration of at least 1ms")
	}
	return d, err
}

var leadingDays = regexp.MustCompile(`^(\d{1,4})d(\d.*)?$`)

// parseDuration reads Go's durations, and whole days in front of them.
func parseDuration(s string) (time.Duration, error) {
	const day, longest = 24 * time.Hour, 3650
	var days int
	if m := leadingDays.FindStringSubmatch(s); m != nil {
		days, _ = strconv.Atoi(m[1])
		s = "0s" + m[2]
	}
	d, err := time.ParseDuration(s)
	if err != nil || d < 0 {
		return 0, errors.New("want a duration with its unit, such as 500ms, 30s, 20m, 2h or 7d")
	}
	if d > time.Duration(longest-days)*day {
		return 0, fmt.Errorf("want at most %dd", longest)
	}
	return d + time.Duration(days)*day, nil
}

func logLevel(field *slog.Level) value {
	return parsed(field, "LEVEL", func(s string) (level slog.Level, err error) {
		if level.UnmarshalText([]byte(s)) != nil {
			return 0, errors.New("want debug, info, warn or error")
		}
		return level, nil
	})
}
