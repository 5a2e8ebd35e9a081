package wire

// The forms of error that several dialects share.

import (
	"bytes"
	"encoding/json"
	"strings"
)

// maxMessage bounds what is kept of a backend's error text.
const maxMessage = 1024

// isAPIError matches a value that is an error and nothing else, in the shapes that
// API servers and the gateways in front of them use. Only a known dialect can trust it.
func isAPIError(data []byte) bool {
	var code, message bool
	for key, value := range members(data) {
		switch string(key) {
		case "error", "error_msg", "detail": // most servers; Baidu; FastAPI
			if isSet(value) {
				return true
			}
		case "object", "type": // older vLLM and SGLang; Anthropic
			if string(value) == `"error"` {
				return true
			}
		case "base_resp": // MiniMax
			if isSet(field(value, "status_code")) {
				return true
			}
		case "success": // Cloudflare
			if string(value) == "false" {
				return true
			}
		case "code": // DashScope and others
			code = isSet(value) && string(value) != "200"
		case "message", "msg":
			message = startsWith(value, '"')
		}
	}
	return code && message
}

// isErrorEnvelope matches {"error":{"message":...,"type":...}}, which means failure in any stream.
func isErrorEnvelope(data []byte) bool {
	key, detail := firstMember(data)
	if string(key) == "type" && string(detail) == `"error"` {
		detail = field(data, "error")
	} else if string(key) != "error" {
		return false
	}
	return field(detail, "message") != nil && (field(detail, "type") != nil || field(detail, "code") != nil)
}

// opensWithError matches the first value of a backend that fails at once, and so never shows its dialect.
func opensWithError(data []byte) bool {
	count, alone := 0, false
	for key, value := range members(data) {
		count++
		alone = count == 1 && string(key) == "error" && isSet(value) && (value[0] == '"' || value[0] == '{')
	}
	return alone || isErrorEnvelope(data) || string(stringField(data, "object")) == "error"
}

// errorMessage finds the text for people in an error.
func errorMessage(data []byte) string {
	message := string(data)
	if s, ok := findMessage(data); ok {
		message = s
	}
	if len(message) > maxMessage {
		message = message[:maxMessage] + "..."
	}
	if message = strings.TrimSpace(strings.ToValidUTF8(message, "")); message == "" {
		return "the backend sent an error event with no message"
	}
	return message
}

func findMessage(data []byte) (message string, ok bool) {
	data = firstElement(data) // Google wraps an error in a list where its reply would be one
	for _, path := range [][]string{
		{"errorText"}, {"error", "message"}, {"response", "error", "message"}, {"message"}, {"error"},
		{"error_msg"}, {"msg"}, {"detail"}, {"base_resp", "status_msg"}, {},
	} {
		if json.Unmarshal(field(data, path...), &message) == nil && message != "" {
			return message, true
		}
	}
	return "", false
}

// RefusalMessage is the text for people in the body of a reply that is not 2xx. It may be empty.
func RefusalMessage(body []byte) string {
	if len(bytes.TrimSpace(body)) == 0 {
		return ""
	}
	return errorMessage(body)
}

// isWarning matches assistant-ui errors after which the message goes on.
func isWarning(data []byte) bool {
	severity := string(stringField(data, "severity"))
	return severity == "warning" || severity == "info"
}

func finishedAs(reason []byte) string {
	return errorMessage([]byte("the answer ended with the finish reason " + string(reason)))
}
