package server

import (
	"runtime"
	"runtime/metrics"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestTheCollectorFollowsTheSizeOfTheState(t *testing.T) {
	t.Setenv("GOGC", "")
	settlesAt := func(percent uint64) {
		t.Helper()
		require.Eventually(t, func() bool {
			runtime.GC()
			setting := []metrics.Sample{{Name: "/gc/gogc:percent"}}
			metrics.Read(setting)
			return setting[0].Value.Uint64() == percent
		}, time.Minute, time.Millisecond)
	}
	paceCollector()
	state := make([]byte, 256<<20)
	settlesAt(25)
	runtime.KeepAlive(state)
	settlesAt(100)
}
