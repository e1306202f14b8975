package quorum

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/layers"
)

func TestStepsOnOneKeyFollowTheNewestAnswer(t *testing.T) {
	steps := []layers.Step{{Key: 5}, {Key: 5, Write: true, Value: "mine"}, {Key: 5}}
	a, fetch := newAccess(layers.Access{Steps: steps})
	assert.Equal(t, []byte{5}, fetch)

	require.True(t, a.learnAnswer(appendCell(nil, &cell{version: version{count: 7}, value: "new"})))
	require.True(t, a.learnAnswer(appendCell(nil, &cell{version: version{count: 6}, value: "old"})))
	require.False(t, a.learnAnswer(nil))
	a.takeSteps(0, 1)

	assert.Equal(t, "new", steps[0].Value)
	assert.Equal(t, "mine", steps[2].Value)
	assert.Equal(t, version{count: 8, process: 1}, a.keys[0].newest.version)
}

func TestWhenAReadWritesBack(t *testing.T) {
	older := cell{version: version{count: 1}}
	newer := cell{version: version{count: 2}}
	stable := cell{version: newer.version, stable: true}
	for _, test := range []struct {
		name             string
		answers          []cell
		heardWriteQuorum bool
		want             bool
	}{
		{"never written", []cell{{}, {}}, false, false},
		{"a write quorum agrees", []cell{newer, newer}, true, false},
		{"a smaller quorum agrees", []cell{newer, newer}, false, true},
		{"the replicas differ", []cell{newer, older}, true, true},
		{"one knows that it is stable", []cell{older, newer, stable}, false, false},
	} {
		var k keyState
		for _, c := range test.answers {
			k.learn(c)
		}
		assert.Equal(t, test.want, k.needsWriteBack(test.heardWriteQuorum), test.name)
	}
}
