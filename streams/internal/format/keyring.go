package format

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"

	"github.com/klauspost/compress/s2"
)

// secretKey is what one secret gives: a cipher, and a key for fingerprints.
type secretKey struct {
	// ID tells a key from the others, and gives nothing of it away.
	ID   string
	aead cipher.AEAD
	mac  []byte
}

// ErrOtherSecret means that no key on the ring opens something.
var ErrOtherSecret = errors.New("the run was sealed with another secret; give every process the same --secret, and list earlier ones in --old-secret")

// Keyring holds the current key first, then older ones.
type Keyring []secretKey

func NewKeyring(secrets []string) (Keyring, error) {
	if len(secrets) == 0 || slices.Contains(secrets, "") {
		return nil, fmt.Errorf("%w: a secret is required, the same in every process (--secret)", ErrInvalid)
	}
	var ring Keyring
	for _, secret := range secrets {
		derived, err := hkdf.Key(sha256.New, []byte(secret), nil, "rejoin sealing 1", 68)
		if err != nil {
			return nil, err
		}
		block, err := aes.NewCipher(derived[:32])
		if err != nil {
			return nil, err
		}
		aead, err := cipher.NewGCMWithRandomNonce(block)
		if err != nil {
			return nil, err
		}
		ring = append(ring, secretKey{hex.EncodeToString(derived[64:]), aead, derived[32:64]})
	}
	return ring, nil
}

// Seal binds the bytes to one run, so they cannot be replayed into another. It compresses them first if asked, and uses room if that is large enough.
func (k Keyring) Seal(room []byte, r Ref, plain []byte, compress bool) []byte {
	if room = room[:0]; compress {
		room = slices.Grow(room, s2.MaxEncodedLen(len(plain))+k[0].aead.Overhead())
		plain = s2.Encode(room[:cap(room)], plain)
	}
	return k[0].aead.Seal(room, nil, plain, []byte(r.Key))
}

// Open undoes Seal.
func (k Keyring) Open(r Ref, sealed []byte, compressed bool) ([]byte, error) {
	for _, key := range k {
		plain, err := key.aead.Open(nil, nil, sealed, []byte(r.Key))
		if err == nil && compressed {
			return s2.Decode(nil, plain)
		}
		if err == nil {
			return plain, nil
		}
	}
	return nil, ErrOtherSecret
}

// Has reports whether the key with this ID is on the ring.
func (k Keyring) Has(id string) bool {
	return slices.ContainsFunc(k, func(k secretKey) bool { return k.ID == id })
}

// Fingerprint is keyed, so that the store does not confirm a guess at a request.
func (k secretKey) Fingerprint(digest []byte) []byte {
	h := hmac.New(sha256.New, k.mac)
	h.Write(digest)
	return h.Sum(nil)[:16]
}

func (k Keyring) Matches(fingerprint, digest []byte) bool {
	return slices.ContainsFunc(k, func(k secretKey) bool { return hmac.Equal(k.Fingerprint(digest), fingerprint) })
}
