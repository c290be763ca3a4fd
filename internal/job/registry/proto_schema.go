package registry

import (
	"context"
	"embed"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/bufbuild/protocompile"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/descriptorpb"
)

// imports has files that a registry knows by itself, so that schemas import them without a reference.
// They declare the messages of googleapis' google/type and of Confluent's Schema Registry, which are both
// under the Apache-2.0 licence.
//
//go:embed imports
var imports embed.FS

type protoSchema struct {
	file protoreflect.FileDescriptor
	// hidesEntries is whether its text writes maps as map<K, V>, and so does not show their entries' messages.
	hidesEntries bool
}

var mapField = regexp.MustCompile(`\bmap\s*<`)

// compileProto compiles the last of sources, which may import the others by name.
func compileProto(ctx context.Context, sources []source) (*protoSchema, error) {
	find := func(name string) (protocompile.SearchResult, error) {
		for _, source := range sources {
			if source.name == name {
				return protoFile(source)
			}
		}
		text, err := imports.ReadFile("imports/" + name)
		if err != nil {
			return protocompile.SearchResult{}, fmt.Errorf("it imports %s, which is not among its references", name)
		}
		return protoFile(source{name, string(text)})
	}
	compiler := protocompile.Compiler{Resolver: protocompile.WithStandardImports(protocompile.ResolverFunc(find)), MaxParallelism: 1}
	names := make([]string, len(sources))
	for i, source := range sources {
		names[i] = source.name
	}
	files, err := compiler.Compile(ctx, names...)
	if err != nil {
		return nil, err
	}
	for _, file := range files {
		if err := checkMaps(file.Messages()); err != nil {
			return nil, err
		}
	}
	return &protoSchema{files[len(files)-1], mapField.MatchString(sources[len(sources)-1].text)}, nil
}

// protoFile reads a schema's text or, as some clients register it, its descriptor in base64.
func protoFile(s source) (protocompile.SearchResult, error) {
	file := new(descriptorpb.FileDescriptorProto)
	if data, err := base64.StdEncoding.DecodeString(s.text); err == nil && proto.Unmarshal(data, file) == nil {
		file.Name = &s.name
		nameForJSON(file.GetMessageType())
		return protocompile.SearchResult{Proto: file}, nil
	}
	parsed, err := parseProto(s)
	return protocompile.SearchResult{ParseResult: parsed}, err
}

// nameForJSON fills in the fields' JSON names, which descriptors may leave out but the compiler needs.
func nameForJSON(messages []*descriptorpb.DescriptorProto) {
	for _, m := range messages {
		for _, f := range m.GetField() {
			if f.JsonName == nil {
				f.JsonName = new(underscored.ReplaceAllStringFunc(f.GetName(), func(s string) string { return strings.ToUpper(strings.TrimLeft(s, "_")) }))
			}
		}
		nameForJSON(m.GetNestedType())
	}
}

var underscored = regexp.MustCompile(`_+.?`)

var errIndexes = errors.New("its message indexes name no message of the schema")

// message reads the indexes that say which of the file's messages a value is, and returns what follows them.
func (s *protoSchema) message(value []byte) (protoreflect.MessageDescriptor, []byte, error) {
	next := func() int64 {
		n, size := binary.Varint(value)
		if size <= 0 {
			return -1
		}
		value = value[size:]
		return n
	}
	var message protoreflect.MessageDescriptor
	messages, count := s.file.Messages(), next()
	if count == 0 && messages.Len() > 0 { // Short for the first message.
		message = messages.Get(0)
	}
	for range count {
		if message = s.nthMessage(messages, next()); message == nil {
			break
		}
		messages = message.Messages()
	}
	if message == nil {
		return nil, nil, errIndexes
	}
	return message, value, nil
}

// nthMessage returns nil if there is none. Serializers differ in whether they count
// the message of a map's entries, and none of them writes one. Confluent's Java
// client counts the messages that the schema's text shows, so that is tried first.
func (s *protoSchema) nthMessage(messages protoreflect.MessageDescriptors, n int64) protoreflect.MessageDescriptor {
	if n < 0 || n >= int64(messages.Len()) {
		return nil
	}
	counted := messages.Get(int(n))
	if counted.IsMapEntry() {
		counted = nil
	} else if !s.hidesEntries {
		return counted
	}
	for i := range messages.Len() {
		if m := messages.Get(i); !m.IsMapEntry() {
			if n--; n < 0 {
				return m
			}
		}
	}
	return counted
}
