package call_test

import (
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/call"
)

func TestACallerIsToldThatNothingWasSentOnlyIfNothingIs(t *testing.T) {
	for range 10_000 {
		var r call.Race
		r.Begin()
		var sent, told bool
		var both sync.WaitGroup
		both.Go(func() { sent = r.Send() })
		both.Go(func() { r.End(func(wasSent bool) { told = wasSent }) })
		both.Wait()
		require.Equal(t, sent, told)
		require.False(t, r.Send())
	}
}

func TestOnlyTheFirstEndSettlesACall(t *testing.T) {
	var r call.Race
	r.Begin()
	require.True(t, r.Waiting())
	require.True(t, r.Send())
	require.True(t, r.Send(), "a call may go in several rounds")
	var settled []string
	r.End(func(bool) { settled = append(settled, "stack") })
	r.End(func(bool) { settled = append(settled, "caller") })
	r.Wait(t.Context(), nil, func(error) { settled = append(settled, "given up") })
	require.Equal(t, []string{"stack"}, settled)
}
