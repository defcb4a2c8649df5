// Runs the exported graphs in onnxruntime, away from the page's thread. It answers one message at a time.

let ort, packed;
const sessions = new Map();

function unpack(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let k = 0; k < text.length; k++) bytes[k] = text.charCodeAt(k);
  return new Response(new Response(bytes).body.pipeThrough(new DecompressionStream("gzip"))).arrayBuffer();
}

async function open(output, level) {
  if (!ort) {
    ort = await import(URL.createObjectURL(new Blob([await unpack(packed.runtime)], { type: "text/javascript" })));
    Object.assign(ort.env.wasm, { numThreads: 1, wasmBinary: await unpack(packed.wasm) });
  }
  const [constants, ...levels] = packed.graphs[output];
  const model = await new Blob(await Promise.all([levels[level], constants].map(unpack))).arrayBuffer();
  return ort.InferenceSession.create(model, { graphOptimizationLevel: "basic", logSeverityLevel: 3 });
}

/** A row for each point at one `position` of the output's columns, or else for each column of each point. */
async function predict({ output, level, points, position }) {
  const key = `${output} ${level}`;
  if (!sessions.has(key)) sessions.set(key, await open(output, level));
  const x = new ort.Tensor("float64", points.flat(), [points.length, points[0].length]);
  const results = Object.entries(await sessions.get(key).run({ x }));
  const width = results[0][1].size / points.length;
  const places = position === null ? [...results[0][1].data.keys()] : points.map((_, k) => k * width + position);
  return places.map((place) => Object.fromEntries(results.map(([name, { data }]) => [name, data[place]])));
}

onmessage = ({ data }) => {
  if (data.graphs) packed = data;
  else predict(data).then(postMessage, (error) => postMessage({ error: String(error) }));
};
