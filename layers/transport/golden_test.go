package transport

import (
	"bytes"
	"encoding/hex"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/stack"
)

func TestTheWireFormatHasNotChanged(t *testing.T) {
	wire, dialErr, listenErr := shake(t, withKey(t, "g", 0), withKey(t, "g", 0))
	require.NoError(t, dialErr)
	require.NoError(t, listenErr)
	assert.Equal(t, "Pilha\x01\x05plainPilha\x01\x00Pilha\x01\x01g\x0b127.0.0.1:1Pilha\x01\x00secret", wire)

	var frames bytes.Buffer
	msg := stack.NewMessage([]byte("hello"))
	msg.Push(300)
	require.NoError(t, (&frameWriter{out: &frames}).write([]stack.Message{msg}))
	assert.Equal(t, "\x01\x00\x00\x07\xac\x02hello", frames.String())

	key, err := gossipKey(bytes.Repeat([]byte{1}, KeySize), "g")
	require.NoError(t, err)
	assert.Equal(t, "c3cde6a868117de96ba59ba11514980e3327d1517098e33ac1c03297a1bb8476", hex.EncodeToString(key))
	key, err = derive(bytes.Repeat([]byte{1}, KeySize), "tls")
	require.NoError(t, err)
	assert.Equal(t, "7affa2eaef6f92710fc168bb1cccdde50b7fd74f129c0771865a9e0cc50a2def", hex.EncodeToString(key))
}
