package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/pilha-go/pilha/apps/graph"
	"github.com/pilha-go/pilha/cmd/internal/console"
	"github.com/pilha-go/pilha/transaction"
)

// maxAnswers bounds the bytes of the answers to the reads of one MULTI.
const maxAnswers = 64 << 20

// A multi is the commands between MULTI and EXEC. They run as one serializable transaction.
type multi struct {
	db     *graph.DB
	queued []command
}

func (m *multi) Add(words []console.Word) (bool, error) {
	v, known := verbOf(words[0])
	if !known || v == verbBegin || v.endsTransaction() {
		return false, nil
	}
	c, err := parse(v, words[1:])
	if err == nil {
		m.queued = append(m.queued, c)
	}
	return true, err
}

// Run tries again after a conflict, until the deadline. The client has seen no answer yet.
func (m *multi) Run(ctx context.Context, out *console.Replies) (func(int), error) {
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		answers, err := m.attempt(ctx, out)
		if !errors.Is(err, graph.ErrConflict) || ctx.Err() != nil {
			return func(i int) { reply(out, answers[i], nil) }, err
		}
		time.Sleep(rand.N(pause))
	}
}

func (m *multi) attempt(ctx context.Context, out *console.Replies) (answers [][]byte, _ error) {
	tx, err := m.db.Begin(ctx, transaction.Serializable)
	if err != nil {
		return nil, err
	}
	defer tx.Abort()
	size := 0
	for i := range m.queued {
		answer, err := m.queued[i].do(ctx, tx)
		if err != nil {
			return nil, fmt.Errorf("%w (in command %d, %s)", err, i+1, commands[m.queued[i].verb].Verbs[0])
		}
		size += len(answer)
		if size > maxAnswers {
			return nil, fmt.Errorf("limit: the answers to a transaction have at most %d bytes; use BEGIN instead",
				maxAnswers)
		}
		if err := out.Results.Need(ctx, size); err != nil {
			return nil, fmt.Errorf("unavailable: there is no memory for the answers now: %w", err)
		}
		answers = append(answers, answer)
	}
	return answers, tx.Commit(ctx)
}
