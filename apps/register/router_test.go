package register

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/layers"
)

// A mock replica answers a read with its own cost.
type mock struct {
	cost    int
	silent  bool
	err     error
	release chan struct{} // reads wait for it, if it is set
}

func (m *mock) RefreshCost(ctx context.Context, _ layers.Staleness, _ ...int) (int, error) {
	if m.silent {
		<-ctx.Done()
		return 0, ErrUnavailable
	}
	return m.cost, nil
}

func (m *mock) ReadWithin(context.Context, layers.Staleness, ...int) ([]int64, error) {
	if m.release != nil {
		<-m.release
	}
	return []int64{int64(m.cost)}, m.err
}

func TestARouterChoosesTheLowestRefreshCostPlusLoad(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fresh, stale := &mock{cost: 2, release: make(chan struct{})}, &mock{cost: 7}
		silent, unavailable := &mock{silent: true}, &mock{cost: 0, err: ErrUnavailable}
		r := NewRouter(RouterConfig{Replicas: []Replica{silent, stale, fresh, unavailable}})
		answers := make(chan int64, 3)
		for range 3 { // they find loads of 0, 3 and 6 at the fresh one
			go func() {
				values, err := r.ReadWithin(t.Context(), layers.Staleness{}, 0)
				assert.NoError(t, err)
				answers <- values[0]
			}()
		}
		require.EqualValues(t, 7, <-answers)
		close(fresh.release)
		require.EqualValues(t, 4, <-answers+<-answers)
		assert.Equal(t, []int{0, 0, 0, 0}, r.load)
	})
}

func TestARouterGivesTheLastErrorIfNoReplicaAnswers(t *testing.T) {
	for _, replicas := range [][]Replica{nil, {&mock{err: ErrUnavailable}, &mock{err: ErrUnavailable}}} {
		_, err := NewRouter(RouterConfig{Replicas: replicas}).ReadWithin(t.Context(), layers.Staleness{}, 0)
		require.ErrorIs(t, err, ErrUnavailable)
	}
}
