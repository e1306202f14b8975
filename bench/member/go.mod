module github.com/pilha-go/pilha/bench/member

go 1.26.0
