package rig

import (
	"bufio"
	"fmt"
	"io"
	"strconv"
	"strings"
)

// DropFunc decides whether a message from NATS to its client is lost. The
// message is its headers followed by its payload.
type DropFunc func(subject string, message []byte) bool

// DropMessages makes a link to a NATS server lose the messages that drop picks
// while the connection stays up. Call it before the client connects.
func (l *Link) DropMessages(drop DropFunc) { l.drop.Store(&drop) }

func (l *Link) copyNATS(client io.Writer, server io.Reader) error {
	const maxPayload = 64 << 20 // the most that nats-server can be set to
	in := bufio.NewReader(server)
	for {
		line, err := in.ReadString('\n')
		if err != nil {
			return err
		}
		frame := []byte(line)
		// MSG and HMSG lines start with the subject and end with the size.
		if fields := strings.Fields(line); len(fields) >= 4 && (fields[0] == "MSG" || fields[0] == "HMSG") {
			size, err := strconv.Atoi(fields[len(fields)-1])
			if err != nil || size < 0 || size > maxPayload {
				return fmt.Errorf("bad size in %q", line)
			}
			frame = append(frame, make([]byte, size+len("\r\n"))...)
			if _, err := io.ReadFull(in, frame[len(line):]); err != nil {
				return err
			}
			if drop := *l.drop.Load(); drop(fields[1], frame[len(line):len(line)+size]) {
				continue
			}
		}
		if _, err := client.Write(frame); err != nil {
			return err
		}
	}
}
