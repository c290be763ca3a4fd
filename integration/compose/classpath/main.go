// Classpath prints where Apache Kafka's jars are, fetching them the first time.
// CI makes its stand-in for the Kafka image from them.
package main

import (
	"context"
	"fmt"
	"log"

	"github.com/keysplit/keysplit/internal/testbed/kafka"
)

func main() {
	classpath, err := kafka.Classpath(context.Background())
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(classpath)
}
