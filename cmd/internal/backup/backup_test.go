package backup

import (
	"bytes"
	"io"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/stack"
)

var header = Header{App: "app", Group: 7, Position: 9, Settings: stack.Settings{{Name: "mode", Value: "atomic"}}}

func sample() []byte {
	var e Encoder
	return slices.Concat(e.Begin(header), e.Next([]byte("some "), false), e.Next([]byte("state"), true))
}

func decode(file []byte) (Header, string, error) {
	r, err := NewReader(bytes.NewReader(file))
	if err != nil {
		return Header{}, "", err
	}
	state, err := io.ReadAll(r)
	return r.Header, string(state), err
}

func TestOnlyAWholeFileIsRead(t *testing.T) {
	file := sample()
	h, state, err := decode(file)
	require.NoError(t, err)
	assert.Equal(t, header, h)
	assert.Equal(t, "some state", state)
	for i := range file {
		_, _, err = decode(file[:i])
		require.Error(t, err, "cut at %d", i)
		damaged := slices.Clone(file)
		damaged[i] ^= 1
		_, _, err = decode(damaged)
		require.Error(t, err, "damaged at %d", i)
	}
	_, _, err = decode(append(slices.Clone(file), 0))
	require.ErrorContains(t, err, "after its end")
	file[len(magic)+3]++
	_, _, err = decode(file)
	assert.ErrorContains(t, err, "has format 2")
}

func FuzzReader(f *testing.F) {
	f.Add(sample())
	f.Fuzz(func(t *testing.T, file []byte) {
		if _, state, _ := decode(file); len(state) > len(file) {
			t.Fatal("more came out than went in")
		}
	})
}
