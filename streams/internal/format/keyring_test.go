package format

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"errors"
	"testing"
)

func TestASealedBlobIsAESGCMAndOpensOnlyForItsRun(t *testing.T) {
	ring, _ := NewKeyring([]string{"the secret"})
	sealed := ring.Seal(nil, NewRef(1, "acme", "r"), []byte("request"), false)
	key, _ := hkdf.Key(sha256.New, []byte("the secret"), nil, "rejoin sealing 1", 32)
	block, _ := aes.NewCipher(key)
	gcm, _ := cipher.NewGCM(block)
	if plain, err := gcm.Open(nil, sealed[:12], sealed[12:], []byte("acme.r")); string(plain) != "request" {
		t.Errorf("opened as %q (%v)", plain, err)
	}
	for _, other := range []Ref{NewRef(1, "acme", "s"), NewRef(1, "beta", "r")} {
		if _, err := ring.Open(other, sealed, false); !errors.Is(err, ErrOtherSecret) {
			t.Errorf("for %s: %v", other.Key, err)
		}
	}
}
