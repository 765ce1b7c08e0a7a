import java.io.ByteArrayInputStream;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpRequest.BodyPublishers;
import java.net.http.HttpResponse.BodyHandlers;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.List;

/** Given a URL and files, posts each with a length and then in chunks, and prints the answers. */
public class PostVotes {
    public static void main(String[] args) throws Exception {
        var client = HttpClient.newHttpClient();
        for (var file : List.of(args).subList(1, args.length)) {
            var json = Files.readAllBytes(Path.of(file));
            var whole = BodyPublishers.ofByteArray(json);
            var chunked = BodyPublishers.ofInputStream(() -> new ByteArrayInputStream(json));
            for (var body : List.of(whole, chunked)) {
                var request = HttpRequest.newBuilder(URI.create(args[0]))
                    .header("Authorization", "Bearer kiosk")
                    .POST(body)
                    .build();
                System.out.println(client.send(request, BodyHandlers.ofString()).body());
            }
        }
    }
}
