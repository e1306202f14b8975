package main

func Example() {
	main()
	// Output:
	// transfer 1: done
	// transfer 1: done
	// transfer 2: refused, as ana has only 60
	// map[ana:60 rui:40]
}
