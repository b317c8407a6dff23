/** Yields what `read` yields for each place. One that fails does not hide the others: its error is thrown last. */
export async function* fromEach<Place, Item>(
  places: Iterable<Place> | AsyncIterable<Place>,
  read: (place: Place) => AsyncIterable<Item>,
): AsyncGenerator<Item> {
  const errors: unknown[] = [];
  for await (const place of places) {
    try {
      yield* read(place);
    } catch (error) {
      errors.push(error);
    }
  }
  if (errors.length > 0) {
    throw errors[0];
  }
}
